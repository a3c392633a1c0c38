"""What an `open_*` returns. Used without its `with`, it says so, even by the name of its class."""

from contextlib import AbstractAsyncContextManager, AbstractContextManager
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")


class _Unentered:
    _keyword: str

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"this is not open yet, so it has no {name!r}: "
            f"write `{self._keyword} ... as opened:`, and use what that gives"
        )


class NeedsWith(_Unentered, AbstractContextManager[T]):
    _keyword = "with"

    def __init__(self, block: AbstractContextManager[T]) -> None:
        self._block = block

    def __enter__(self) -> T:
        return self._block.__enter__()

    def __exit__(self, *ending: Any) -> bool | None:
        return self._block.__exit__(*ending)


class NeedsAsyncWith(_Unentered, AbstractAsyncContextManager[T]):
    _keyword = "async with"

    def __init__(self, block: AbstractAsyncContextManager[T]) -> None:
        self._block = block

    async def __aenter__(self) -> T:
        return await self._block.__aenter__()

    async def __aexit__(self, *ending: Any) -> bool | None:
        return await self._block.__aexit__(*ending)
