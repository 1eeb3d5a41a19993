from typing import Any, final

__all__ = ["Parser"]

@final
class Parser:
    def __new__(cls) -> Parser: ...
    def tree(self, code: str, line: int) -> tuple[Any, ...] | None: ...
