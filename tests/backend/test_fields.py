from hypothesis import given
from hypothesis import strategies as st

from gateway.backend.fields import Fields

NAMES = st.sampled_from(["a", "b", "%s", "%", "x_y"])
PAIRS = st.lists(st.tuples(NAMES, st.text("a %s\t{}é", max_size=4)), max_size=6)


@given(PAIRS)
def test_each_value_is_written_after_its_own_name(pairs):
    lines = Fields.of(pairs).as_lines(frozenset({"b", "x-y"}))
    assert lines == "".join(f"{n}: {v}\r\n" for n, v in pairs if n not in ("b", "x_y"))


@given(PAIRS, NAMES)
def test_look_ups_and_replacing_agree_with_the_pairs(pairs, name):
    fields, values = Fields.of(pairs), [value for each, value in pairs if each == name]
    assert list(fields.getall(name)) == values
    assert fields.get(name, "none") == [*values, "none"][0]
    others = [pair for pair in pairs if pair[0] != name]
    assert list(fields.replacing(name, "new")) == [*others, (name, "new")]
    assert list(fields) == pairs
