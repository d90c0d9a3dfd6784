"""What editors, `inspect` and `help` see of the classes that users build."""

import inspect
import pickle
import pydoc

import pytest

import crdme
from crdme.model.parsing.base import Part

CLASSES = [
    cls
    for cls in (getattr(crdme, name) for name in crdme.__all__)
    if isinstance(cls, type) and issubclass(cls, Part)
]


@pytest.mark.parametrize("cls", CLASSES)
def test_the_declared_signature_is_that_of_the_fields(cls):
    parameters = inspect.signature(cls).parameters
    assert parameters.keys() == cls.model_fields.keys()
    for name, field in cls.model_fields.items():
        default = field.get_default(call_default_factory=True)
        assert parameters[name].default == (
            inspect.Parameter.empty if field.is_required() else default
        )


@pytest.mark.parametrize("cls", CLASSES)
def test_help_is_a_screen_of_our_own_text(cls):
    text = pydoc.render_doc(cls, renderer=pydoc.plaintext)
    assert len(text.splitlines()) < 90 and "Parameters" in text
    assert "model_dump" not in text


def test_arguments_bind_as_the_signature_says():
    assert crdme.Doi(10, 1e5) == crdme.Doi(rate=1e5, radius=10)
    with pytest.raises(TypeError, match=r"write Doi\(radius, rate\)"):
        crdme.Doi(10, 1e5, 3)
    assert pickle.loads(pickle.dumps(crdme.Ball(2))) == crdme.Ball(2)


def test_too_many_positions_are_answered_with_the_class_s_own_arguments():
    with pytest.raises(TypeError, match=r"write Membrane\(of\)"):
        crdme.Membrane("nucleus", "tip")
    with pytest.raises(TypeError, match=r"write Union\(a list of shapes\)"):
        crdme.Union(crdme.Ball(1), crdme.Ball(2))
