"""From a formula and a frame to a design."""

from .cre_frame import model_cre
from .preparation import prepare
from .recipe import Recipe
from .replay import NewRows
from .scope import caller_scope

__all__ = ["NewRows", "Recipe", "caller_scope", "model_cre", "prepare"]
