"""The public interface against its record, in which each line is a promise that never changes."""

from record_interface import present_interface, recorded_interface


def test_every_promise_is_kept():
    now = present_interface()
    gone = recorded_interface() - now
    widened = {old for old in gone for new in now if " --" in old and new.startswith(f"{old} ")}
    assert gone - widened == set()  # a flag may gain choices


def test_nothing_becomes_public_by_accident():
    added = present_interface() - recorded_interface()
    assert added == set(), "if these are meant to be public, run python tools/record_interface.py"
