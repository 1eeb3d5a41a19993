"""Which warnings a test should get. Any other `QuiesceWarning` fails it."""

import warnings
from contextlib import ExitStack, contextmanager
from functools import wraps

import pytest

import quiesce as qs

BIAS = "off by more than the error bar"
RANGE = "outside the observable's possible range"
NO_DECAY = "no clear decay"
HELD_BACK = "held back"
GUESS_FALLBACK = "GUESS used the"
UNBALANCED = "balanced layouts leave"
ROUTING = "Routing on"
UNPUBLISHED = "does not publish these figures"


def expects(*phrases):
    """The test must get a warning with each of these phrases."""

    def decorate(test):
        @wraps(test)
        def checked(*arguments, **options):
            with ExitStack() as stack:
                for phrase in phrases:
                    stack.enter_context(pytest.warns(qs.QuiesceWarning, match=phrase))
                test(*arguments, **options)

        return checked

    return decorate


def tolerates(*phrases):
    """These come in only some of the test's cases, or as the shots fall."""
    return pytest.mark.filterwarnings(f"ignore:.*({'|'.join(phrases)}):quiesce.QuiesceWarning")


@contextmanager
def quietly(*phrases):
    """`tolerates`, for a fixture or a helper that several tests share."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*({'|'.join(phrases)})", qs.QuiesceWarning)
        yield
