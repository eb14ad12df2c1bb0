"""What the tasks of one job share."""

import functools
from typing import Any


class SharedPayload:
    """It is pickled once, by value, so that lambdas can travel."""

    def __init__(self, content: Any) -> None:
        self.content = content

    @functools.cached_property
    def pickled(self) -> bytes:
        """The content, as it travels."""
        import cloudpickle

        return bytes(cloudpickle.dumps(self.content))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.pickled,)


def _unpickled(pickled: bytes) -> SharedPayload:
    import cloudpickle

    return SharedPayload(cloudpickle.loads(pickled))
