"""Numbers as people and programs write them: 0.5, 0,5, 5D-1, 1/2, (0.5+0j), 3*pi/4."""

import cmath
import math
import re

from quiesce.files.text import Place, quoted

DECIMAL = r"(?>(?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)"
_COMPLEX = re.compile(rf"(?:([-+]?{DECIMAL}) *(?=[-+]))?([-+]?) *({DECIMAL})[jJi]")
_REAL = re.compile(
    rf"([-+]?) *+(?=[0-9.pπ])({DECIMAL})?( *+(?:\* *)?(?:pi|π))?(?: */ *({DECIMAL}))?",
    re.IGNORECASE,
)
_MAYBE_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
ROUNDING = 1e-10  # a smaller imaginary part, relative to the numbers beside it, is dropped


def _bare(text: str) -> str:
    text = text.strip().replace("−", "-")
    return text[1:-1].strip() if text.startswith("(") and text.endswith(")") else text


def is_number(text: str) -> bool:
    """Whether `text` has the form of a number."""
    return bool(_REAL.fullmatch(_bare(text)) or _COMPLEX.fullmatch(_bare(text)))


def complex_parts(value: object) -> tuple[object, object] | None:
    """The real and imaginary parts, if `value` is a JSON object that holds a complex number."""
    match value:
        case {"real": real, "imag": imaginary, **others} if others.keys() <= {"cirq_type"}:
            return real, imaginary
        case {"re": real, "im": imaginary, **others} if not others:
            return real, imaginary
        case {"__type__": "complex", "__value__": [real, imaginary]}:  # IBM's RuntimeEncoder
            return real, imaginary
    return None


class Numbers:
    """Reads the numbers of one source, whose other numbers tell what 1,234 means."""

    def __init__(self) -> None:
        self._has_decimal_comma = False
        self._doubtful: dict[str, tuple[str, Place]] = {}  # the first with each mark

    def read(self, value: object, place: Place) -> float:
        """The finite real number that `value`, a text or a JSON number, stands for."""
        number = self.read_complex(value, place)
        check_real(max(abs(number.real), 1), number.imag, place)
        return number.real

    def read_complex(self, value: object, place: Place) -> complex:
        number: complex
        if isinstance(value, str):
            number = self._parse(value, place)
        elif isinstance(value, float | complex):
            number = value
        elif parts := complex_parts(value):
            number = complex(self.read(parts[0], place), self.read(parts[1], place))
        else:
            raise place.error(f"{quoted(value)} is not a number. Write one such as -0.25.")
        if not cmath.isfinite(number):
            raise place.error(f"{quoted(value)} is not finite. Correct it.")
        return number

    def check_marks(self) -> None:
        """Refuse a number whose mark could be either a decimal or a thousands separator."""
        if doubt := self._doubtful.get("." if self._has_decimal_comma else ","):
            text, place = doubt
            decimal, whole = text.replace(",", "."), re.sub("[.,]", "", text)
            raise place.error(
                f"{text!r} could be {decimal} or {whole}. Write {decimal}0 or {whole}."
            )

    def _parse(self, text: str, place: Place) -> complex:
        if parts := _REAL.fullmatch(_bare(text)):
            sign, factor, pi, divisor = parts.groups()
            if not sign and "(" in text:
                raise place.error(
                    f"a spreadsheet means a negative number by {quoted(text)}. "
                    "Write its sign in place of the brackets."
                )
            number = self._decimal(sign + (factor or "1"), place) * (math.pi if pi else 1)
            by = self._decimal(divisor or "1", place)
            return number / by if by else math.inf
        if parts := _COMPLEX.fullmatch(_bare(text)):
            real = self._decimal(parts[1] or "0", place)
            return complex(real, self._decimal(parts[2] + parts[3], place))
        raise place.error(
            f"{quoted(text)} is not a number. Write one such as -0.25, 1e-3 or pi/2, "
            "with no thousands separator."
        )

    def _decimal(self, text: str, place: Place) -> float:
        if _MAYBE_THOUSANDS.fullmatch(digits := text.lstrip("+-")):
            self._doubtful.setdefault(digits[-4], (digits, place))
        elif "," in text:
            self._has_decimal_comma = True
        return float(text.lower().replace(",", ".").replace("d", "e"))


def check_real(scale: float, imaginary: float, place: Place) -> None:
    """Refuse an imaginary part that is more than the rounding of numbers of size `scale`."""
    if abs(imaginary) > ROUNDING * scale:
        raise place.error(
            f"a number has the imaginary part {imaginary:g}. Only real numbers can be used."
        )
