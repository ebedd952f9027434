"""The arguments of `pm.sample`, as `fit` takes them: each is honoured or refused."""

import inspect
import multiprocessing
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral

import pymc as pm
import pytensor
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.util import get_random_generator

_DEFAULTS = {name: x.default for name, x in inspect.signature(pm.sample).parameters.items()}
_NOT_FOR_NUTS = {"vars", "model", "initial_point", "compile_kwargs", "rng", "blocked", "dtype"}
_PROGRESS_BARS = [True, False, None, "combined", "split"]
_PROGRESS_BARS += ["combined+stats", "stats+combined", "split+stats", "stats+split"]
_OWN_MODEL = "Call pm.sample on the model from cg.build_model"
_START = "chains start from the priors, scattered and adapted as by 'jitter+adapt_diag_grad'"
_LIMITED: dict[str, tuple[Sequence[object], str]] = {
    "model": ([None], "fit builds its own. Call pm.sample on yours"),
    "step": ([None, [], ()], f"a step belongs to a model, and fit builds its own. {_OWN_MODEL}"),
    "return_inferencedata": ([True], f"fit returns an ArviZ object, no MultiTrace. {_OWN_MODEL}"),
    "nuts_sampler": (
        [None, "pymc"],
        "an external NUTS sampler cannot take turns with the steps that draw the breaks. "
        "Leave it out",
    ),
    "init": (["auto", "jitter+adapt_diag_grad"], f"{_START}. Leave it out, or give `initvals`"),
    "n_init": ([_DEFAULTS["n_init"]], f"it is for ADVI, and {_START}. Leave it out"),
    "jitter_max_retries": (
        [_DEFAULTS["jitter_max_retries"]],
        "a chain whose scattered start is impossible starts unscattered. Leave it out",
    ),
    "progressbar": (_PROGRESS_BARS, f"give one of {_PROGRESS_BARS}"),
}
"""The values that can be honoured, and what to say of others."""


def check_sampling(sampling: Mapping[str, object]) -> None:
    """Raise for the arguments of `pm.sample` that `fit` cannot honour."""
    unknown = set(sampling) - {*_DEFAULTS, "nuts", "target_accept"}
    if unknown and "preset" not in sampling:  # `fit_tiles` adds fit's own, and checks the names
        raise TypeError(
            f"neither fit nor pm.sample takes {sorted(unknown)}. Arguments of NUTS go in "
            "nuts={...}"
        )
    for name, (allowed, reason) in _LIMITED.items():
        if sampling.get(name, allowed[0]) not in allowed:
            raise ValueError(f"{name}={sampling[name]!r} cannot be used: {reason}")
    for name, least in {"draws": 1, "tune": 0, "chains": 1, "cores": 1}.items():
        value = sampling.get(name)
        if value is not None and not (isinstance(value, Integral) and int(value) >= least):
            raise ValueError(f"`{name}` must be a whole number from {least}, not {value!r}")
    checks: dict[str, tuple[Callable[..., object], str]] = {
        "random_seed": (get_random_generator, "a whole number from 0, or a NumPy generator"),
        "callback": (lambda x: inspect.signature(x).bind(trace=0, draw=0), "f(trace, draw)"),
        "mp_ctx": (lambda x: isinstance(x, str) and multiprocessing.get_context(x), "a context"),
        "blas_cores": (lambda x: x == "auto" or range(x), 'a whole number, "auto" or None'),
    }
    for name, (check, wanted) in checks.items():
        try:
            if sampling.get(name) is not None:
                check(sampling[name])
        except (TypeError, ValueError):
            raise ValueError(f"`{name}` must be {wanted}, not {sampling[name]!r}") from None
    _check_outputs(sampling)
    nuts_arguments(sampling)


def _check_outputs(sampling: Mapping[str, object]) -> None:
    options = mapping(sampling, "idata_kwargs")
    if unknown := set(options) - (_parameters(pm.to_inference_data) - {"trace", "model"}):
        raise TypeError(f"`idata_kwargs` cannot hold {sorted(unknown)}; see pm.to_inference_data")
    if options.get("log_likelihood"):
        raise ValueError(
            "PyMC's log_likelihood is one number for all the data, which LOO cannot use. Leave it "
            "out of `idata_kwargs`, and call cg.log_likelihood on the fit"
        )
    if isinstance(sampling.get("trace"), list):
        raise ValueError("`trace` is a backend; to choose variables, give `var_names`")
    names = sampling.get("var_names")
    if names is not None and not (isinstance(names, list | tuple | set) and "y_regime" in names):
        raise ValueError(
            "`var_names` must be a list with 'y_regime', the breaks; most results also need "
            "'y_state' and the parameters. Leave it out to keep them all"
        )


def nuts_arguments(sampling: Mapping[str, object]) -> dict[str, object]:
    """The arguments for `cg.NUTS`, gathered from all the places where `pm.sample` takes them."""
    nuts: dict[str, object] = {}
    direct = {name: sampling[name] for name in {"target_accept"} & set(sampling)}
    for given in (mapping(sampling, "nuts"), mapping(sampling, "nuts_sampler_kwargs"), direct):
        if twice := set(given) & set(nuts):
            raise ValueError(f"{sorted(twice)} is given twice for NUTS; keep one")
        nuts |= given
    if unknown := set(nuts) - (_parameters(pm.NUTS.__init__, BaseHMC.__init__) - _NOT_FOR_NUTS):
        raise TypeError(f"fit cannot give NUTS {sorted(unknown)}; see pm.NUTS")
    accept = nuts.get("target_accept", 0.8)
    if not (isinstance(accept, float) and 0 < accept < 1):
        raise ValueError(f"`target_accept` lies between 0 and 1, and cannot be {accept!r}")
    options = mapping(sampling, "compile_kwargs")
    if (backend := sampling.get("backend")) is not None:
        if "mode" in options:
            raise ValueError("give `backend` or a mode in `compile_kwargs`, not both")
        options["mode"] = "cvm" if backend == "c" else backend
    if options:
        try:
            pytensor.function([], [], **options)
        except Exception as error:
            raise ValueError(f"PyTensor refuses `compile_kwargs` or `backend`: {error}") from None
        nuts["compile_kwargs"] = options
    return nuts


def mapping(sampling: Mapping[str, object], name: str) -> dict[str, object]:
    """A copy of an argument that is a dict, or an empty one in place of None."""
    value = sampling.get(name) or {}
    if not isinstance(value, Mapping):
        raise TypeError(f"`{name}` must be a dict, not {value!r}")
    return dict(value)


def _parameters(*functions: Callable[..., object]) -> set[str]:
    found = [x for function in functions for x in inspect.signature(function).parameters.values()]
    return {x.name for x in found if x.default is not x.empty}
