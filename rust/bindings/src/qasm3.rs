//! OpenQASM 3 through Qiskit's Rust parser, as nested tuples.

use oq3_parser::{LexedStr, StrStep, SyntaxKind, SyntaxKind::*, TopEntryPoint};
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple};

/// The parser recurses once for each token of an expression, at most.
const MAX_DEPTH: usize = 200;

/// Whether the parser is sure to come back. It panics or spins on some faulty arrays, sets and
/// definitions, so it is given none of their tokens.
fn is_safe(lexed: &LexedStr) -> bool {
    let (mut depth, mut starts, mut last) = (0, Vec::new(), SEMICOLON);
    let mut awaits_in = false;
    for kind in (0..lexed.len()).map(|k| lexed.kind(k)) {
        match kind {
            WHITESPACE => continue,
            L_CURLY if last == L_BRACK || awaits_in => return false,
            L_PAREN | L_BRACK | L_CURLY => starts.push(depth + 1),
            R_PAREN | R_BRACK | R_CURLY => depth = starts.pop().unwrap_or(depth),
            SEMICOLON | COMMA => depth = starts.last().copied().unwrap_or(0),
            IF_KW | FOR_KW if last == R_CURLY => depth = starts.last().copied().unwrap_or(0),
            L_ANGLE | R_ANGLE | AMP | PIPE | CARET | PERCENT => {}
            IDENT | HARDWAREIDENT | INT_NUMBER | FLOAT_NUMBER | TRUE_KW | FALSE_KW => {}
            PLUS | MINUS | STAR | SLASH | EQ | BANG | COLON | AT => {}
            GATE_KW | GPHASE_KW | INV_KW | POW_KW | CTRL_KW | NEGCTRL_KW => {}
            MEASURE_KW | RESET_KW | BARRIER_KW | DELAY_KW | IF_KW | ELSE_KW | FOR_KW | IN_KW => {}
            INPUT_KW | FLOAT_TY | ANGLE_TY | INT_TY | UINT_TY => {}
            _ => return false,
        }
        if depth > MAX_DEPTH || (matches!(last, DELAY_KW | IN_KW) && kind != L_BRACK) {
            return false;
        }
        awaits_in = kind == FOR_KW || (awaits_in && (last, kind) != (IDENT, IN_KW));
        (depth, last) = (depth + 1, kind);
    }
    last != DELAY_KW && lexed.errors_len() == 0
}

/// It keeps the name of each kind of node.
#[pyclass(module = "quiesce._core.qasm3")]
#[derive(Default)]
struct Parser {
    names: std::collections::HashMap<SyntaxKind, Py<PyString>>,
}

#[pymethods]
impl Parser {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    /// The tree of `code`, or none if the parser finds fault with it. A node is its kind and then
    /// its children, and a token is its text. Each statement follows the number of its line.
    fn tree<'py>(
        &mut self,
        py: Python<'py>,
        code: &str,
        mut line: usize,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        let lexed = LexedStr::new(code);
        if !is_safe(&lexed) {
            return Ok(None);
        }
        let output = TopEntryPoint::SourceFile.parse(&lexed.to_input());
        let mut items: Vec<Bound<'py, PyAny>> = Vec::new();
        let mut open: Vec<(SyntaxKind, usize)> = Vec::new();
        let mut is_sound = true;
        let is_whole = lexed.intersperse_trivia(&output, &mut |step| match step {
            StrStep::Token {
                kind: WHITESPACE,
                text,
            } => line += text.matches('\n').count(),
            StrStep::Token { text, .. } => items.push(PyString::new(py, text).into_any()),
            StrStep::Enter { kind } => {
                if let Some((SOURCE_FILE | BLOCK_EXPR, _)) = open.last() {
                    let Ok(number) = line.into_pyobject(py);
                    items.push(number.into_any());
                }
                open.push((kind, items.len()));
                let name = || PyString::intern(py, &format!("{kind:?}")).unbind();
                let name = self.names.entry(kind).or_insert_with(name);
                items.push(name.bind(py).clone().into_any());
            }
            StrStep::Exit => {
                let start = open.pop().map_or(0, |(_, start)| start);
                match PyTuple::new(py, items.drain(start..)) {
                    Ok(node) => items.push(node.into_any()),
                    Err(_) => is_sound = false,
                }
            }
            StrStep::Error { .. } => is_sound = false,
        });
        Ok(items.pop().filter(|_| is_sound && is_whole))
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Parser>()
}
