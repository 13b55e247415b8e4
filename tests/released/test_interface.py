"""Every call that a release accepted still binds in the same way."""

import json

import pytest
from released.record import FORMATS, HERE, interface


@pytest.mark.parametrize("folder", FORMATS)
def test_names_and_parameters_are_kept_and_new_parameters_are_optional(folder):
    released, current = json.loads((HERE / folder / "interface.json").read_text()), interface()
    assert not released.keys() - current.keys()
    for name, old in released.items():
        new = current[name]
        assert (old is None) == (new is None), name
        by_name = {parameter[0]: parameter for parameter in new or ()}
        for place, (parameter, kind, default) in enumerate(old or ()):
            assert parameter in by_name, (name, parameter)
            _, new_kind, new_default = by_name.pop(parameter)
            if kind == "KEYWORD_ONLY":
                assert new_kind in (kind, "POSITIONAL_OR_KEYWORD"), (name, parameter)
            else:
                assert new[place][:2] == [parameter, kind], (name, parameter)
            # A default may give way to `None`, which leaves the choice to the library.
            assert default is None or new_default in (default, "None"), (name, parameter)
        for parameter, kind, default in by_name.values():
            assert default is not None or kind.startswith("VAR"), (name, parameter)
