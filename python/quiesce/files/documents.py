"""JSON, as pandas writes it too, and the lists and dicts that Python prints.

Comments and trailing commas are allowed, and repeated keys are refused.
"""

import ast
import json
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from quiesce.files.text import Place, check_nesting, place_at, quoted

_STRING = r'"(?:[^"\\\n]|\\.)*+"?'
_COMMENT = re.compile(rf"({_STRING})|(?://|#)[^\n]*|/\*(?s:.*?)(?:\*/|\Z)")
_TRAILING_COMMA = re.compile(rf"({_STRING})|,(?=\s*+[]}}])")
# "[X0 Y1]" and "[]" are OpenFermion's terms.
_OPENING = re.compile(r'\s*+(?:\{|\[\s*+[-0-9"\[{])')
_PRINTED = re.compile(
    r"\s*+(?:(\w++)\s*+=\s*+(?=Sparse))?((?:SparsePauliOp|SparseObservable\.|Pauli\(|(?:np\.)?array\("
    r"|dict_items\(|[\[{]\s*+(?:[(']|np\.|Parameter|\[\s*+')).*)",
    re.DOTALL,
)
_SPACED_ARRAY = re.compile(r"[\s\d.eE+\[\]-]++")
_NEXT_RECORD = re.compile(r"(?<=\})(?=[ \t]*+\n\s*+\{)")
_WRAPPERS = (
    r"Pauli|PauliList|array|str_|(?:complex|float|int)\d*|from_list|from_sparse_list|dict_items"
)


@dataclass(frozen=True)
class Document:
    """A parsed file. All its numbers are floats, or complex."""

    root: Any
    source: str
    text: str

    def place(self, key: str) -> Place:
        """Where the string `key` first stands."""
        return _PlaceOfKey(self.source, None, self.text, key)


@dataclass(frozen=True, slots=True)
class _PlaceOfKey(Place):
    """Finds its line only when a message needs it, since the search reads the whole text."""

    text: str = ""
    key: str = ""

    def __str__(self) -> str:
        position = self.text.find(json.dumps(self.key, ensure_ascii=False))
        line = None if position < 0 else self.text.count("\n", 0, position) + 1
        return str(Place(self.source, line))


def parse_document(text: str, source: str) -> Document | None:
    """The document in `text`, or None if neither its start nor the file's name says JSON."""
    text = _COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text)
    if _SPACED_ARRAY.fullmatch(text) and _OPENING.match(text):
        text = re.sub(r"(?<=[\d.\]])(?=\s++[^\s\]])", ",", text)  # as NumPy prints an array
        return Document(_parse_python(text, source), source, text)
    if printed := _PRINTED.match(text):
        root = _parse_python("\n" * text.count("\n", 0, printed.start(2)) + printed[2], source)
        return Document({printed[1]: root} if printed[1] else root, source, text)
    if not (_OPENING.match(text) or source.lower().endswith(".json")):
        return None
    check_nesting(re.sub(_STRING, "", text), source)

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping = {}
        for key, value in pairs:
            if key in mapping:
                place = _PlaceOfKey(source, None, text, key)
                raise place.error(f"the key {quoted(key)} is repeated. Keep one.")
            mapping[key] = value
        return mapping

    try:
        strict = _TRAILING_COMMA.sub(lambda found: found[1] or "", text)
        if strict.lstrip().startswith("{") and _NEXT_RECORD.search(strict):  # one a line
            strict = f"[{_NEXT_RECORD.sub(',', strict)}]"
        root = json.loads(strict, object_pairs_hook=without_repeats, parse_int=float)
    except json.JSONDecodeError as error:
        raise Place(source, error.lineno).error(
            f"this is not valid JSON ({error.msg}, column {error.colno}). Correct it."
        ) from None
    return Document(_from_pandas(root), source, text)


def _parse_python(text: str, source: str) -> Any:
    """Read literals, and run nothing."""
    check_nesting(text, source)
    if "..." in text:
        raise place_at(text, text.index("..."), source).error(
            "printing left entries out, where it shows '...'. Print op.to_list() or array.tolist()."
        )

    def plain(node: Any) -> Any:
        match node:
            case ast.List() | ast.Tuple():
                return list(map(plain, node.elts))
            case ast.Dict():
                keys = [_as_key(key) or plain(key) for key in node.keys]
                if not all(isinstance(key, str) for key in keys) or len(set(keys)) < len(keys):
                    raise ValueError("the keys must be distinct names")
                return dict(zip(keys, map(plain, node.values), strict=True))
            case ast.Call(args=[first, *rest]):
                name = ast.unparse(node.func).rpartition(".")[2]
                given = {word.arg: word.value for word in node.keywords}
                if name.startswith("Parameter"):
                    return ast.unparse(first).strip("'")
                if name == "SparsePauliOp":
                    return _terms(plain(first), plain(rest[0] if rest else given.get("coeffs")))
                if re.fullmatch(_WRAPPERS, name) and not (rest and name.startswith("complex")):
                    return plain(first)
        value = None if node is None else ast.literal_eval(node)
        return float(value) if type(value) is int else value

    try:
        with warnings.catch_warnings(action="ignore"):  # of odd escapes and numbers
            return plain(ast.parse(f"({text}\n)", mode="eval").body)
    except (
        SyntaxError,
        ValueError,
        TypeError,
        OverflowError,
        RecursionError,
        MemoryError,
    ) as error:
        cause = getattr(error, "msg", None) or str(error).partition(" on line")[0][:80]
        raise Place(source, getattr(error, "lineno", None)).error(
            f"cannot read this as Python prints it ({cause}). Give plain labels and numbers."
        ) from None


def _as_key(node: Any) -> str | None:
    """The text of a tuple, such as ((0, 'X'), (1, 'Y')) among OpenFermion's terms."""
    return ast.unparse(node) if isinstance(node, ast.Tuple) else None


def _terms(labels: Any, coefficients: Any) -> list[Any]:
    labels = labels if isinstance(labels, list) else [labels]
    if not isinstance(coefficients, list):
        coefficients = [1.0 if coefficients is None else coefficients] * len(labels)
    if len(labels) != len(coefficients):
        raise ValueError("the labels and the coefficients differ in number")
    return list(map(list, zip(labels, coefficients, strict=True)))


def _from_pandas(root: Any) -> Any:
    """What pandas writes with orient="split" or "table", in a plain form."""
    match root:
        case {"schema": dict(), "data": list(records)}:
            return records
        case {"columns": list(names), "data": list(rows)} if all(
            isinstance(row, list) and len(row) == len(names) for row in rows
        ):
            if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
                return rows
            if len(names) > 1 or not _are_labels(root.get("index"), len(rows)):
                return [dict(zip(names, row, strict=True)) for row in rows]
            return dict(zip(root["index"], (row[0] for row in rows), strict=True))
        case {"name": _, "index": index, "data": list(values)}:
            labelled = _are_labels(index, len(values))
            return dict(zip(index, values, strict=True)) if labelled else values
    return root


def _are_labels(index: Any, count: int) -> bool:
    is_text = isinstance(index, list) and all(isinstance(label, str) for label in index)
    return is_text and len(index) == len(set(index)) == count


def without_index(root: Any, are_headings: Callable[[Iterable[str]], bool]) -> Any:
    """`root` with lists where pandas keys rows by their numbers."""
    if _is_numbered(root):
        items = root.values()
        are_records = all(isinstance(item, dict) and are_headings(item) for item in items)
        if are_records or all(isinstance(item, float) for item in items):
            return [root[key] for key in sorted(root, key=int)]
    elif isinstance(root, dict) and are_headings(root) and all(map(_is_numbered, root.values())):
        keys = sorted(next(iter(root.values())), key=int)
        if all(column.keys() == set(keys) for column in root.values()):
            return {name: [column[key] for key in keys] for name, column in root.items()}
    return root


def _is_numbered(item: Any) -> bool:
    return (
        isinstance(item, dict) and bool(item) and all(re.fullmatch(r"[0-9]{1,9}", k) for k in item)
    )
