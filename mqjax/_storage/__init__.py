"""Saving and loading distributions. docs/saving.md specifies the format."""

from mqjax._storage import moved

moved.register()
