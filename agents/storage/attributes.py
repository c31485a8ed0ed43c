"""The state of an object whose attributes are all plain data."""

from typing import Any


class StoredAttributes:
    """The attributes' names are keys in stored files. One that a file lacks keeps its first value."""

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in vars(self).keys() & state.keys()})
