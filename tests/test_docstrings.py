import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import pytest
from helpers import default_precision

import fetpf_jax as fj

NAMED = {name: getattr(module, name) for module in (fj, fj.functional) for name in module.__all__}
PUBLIC = [name for name, value in NAMED.items() if callable(value)]


@pytest.mark.parametrize("name", [x for x in PUBLIC if x not in ("Status", "FilterError")])
def test_every_argument_and_result_is_described(name):
    public = NAMED[name]
    text, signature = inspect.cleandoc(public.__doc__), inspect.signature(public)
    entries = re.findall(r"^    ([\w, ]+):", text, re.MULTILINE)
    assert set(signature.parameters) - set(", ".join(entries).split(", ")) == set()
    if not inspect.isclass(public) and signature.return_annotation is not None:
        assert "\nReturns:\n" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in PUBLIC if ">>>" in NAMED[x].__doc__])
def test_examples(name):
    names = {"jax": jax, "jnp": jnp, "fj": fj}
    example = doctest.DocTestParser().get_doctest(NAMED[name].__doc__, names, name, None, 0)
    with default_precision():
        assert doctest.DocTestRunner().run(example).failed == 0
