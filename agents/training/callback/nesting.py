"""The callbacks inside a list of them."""

from stable_baselines3.common.callbacks import BaseCallback, CallbackList


def all_callbacks(callback: BaseCallback | None) -> list[BaseCallback]:
    if isinstance(callback, CallbackList):
        return [leaf for child in callback.callbacks for leaf in all_callbacks(child)]
    return [] if callback is None else [callback]
