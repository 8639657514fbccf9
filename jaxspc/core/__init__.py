"""Charts, processes and priors are built from these fields, types and base classes."""

from jaxspc.core.batches import all_valid, element, first_of, whole_leaves
from jaxspc.core.fields import option, parameter, part
from jaxspc.core.model import (
    Model,
    batch_shape,
    is_user_defined,
    own_axes,
    require_complete,
    shown_models,
)
from jaxspc.core.spelling import suggestion
from jaxspc.core.types import Bool, Integer, Numbers, PyTree, PyTreeDef, Real, RealArray, absolute
from jaxspc.core.values import (
    Domain,
    ElementError,
    Rule,
    array_module,
    as_value,
    checked,
    common_shape,
    compact,
    is_double,
    is_on_host,
    is_traced,
    one_of,
    require,
    whole_number,
)

__all__ = [
    "Bool",
    "Domain",
    "ElementError",
    "Integer",
    "Model",
    "Numbers",
    "PyTree",
    "PyTreeDef",
    "Real",
    "RealArray",
    "Rule",
    "absolute",
    "all_valid",
    "array_module",
    "as_value",
    "batch_shape",
    "checked",
    "common_shape",
    "compact",
    "element",
    "first_of",
    "is_double",
    "is_on_host",
    "is_traced",
    "is_user_defined",
    "one_of",
    "option",
    "own_axes",
    "parameter",
    "part",
    "require",
    "require_complete",
    "shown_models",
    "suggestion",
    "whole_leaves",
    "whole_number",
]
