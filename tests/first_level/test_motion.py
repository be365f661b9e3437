import pytest

import fmrimeta_nb as fm

HEADER = "rot_x\trot_y\trot_z\ttrans_x\ttrans_y\ttrans_z\tdvars\n"
STILL, MOVED = "0\t0\t0\t0\t0\t0\tn/a\n", "0.01\t0\t-0.02\t1\t-2\t0\t3\n"


def test_framewise_displacement_by_arithmetic():
    assert fm.Motion([[0] * 6, [1, -2, 0, 0.01, 0, -0.02]]).table["fd_mm"].tolist() == [0, 4.5]


@pytest.mark.parametrize("header", [HEADER, HEADER.upper(), HEADER.replace("_", " ")])
def test_columns_are_found_by_name(write, header):
    motion = fm.Motion(write(header + STILL + MOVED), threshold=9)
    assert motion.table["fd_mm"].tolist() == [0, 4.5]
    assert not motion.notes


def test_what_reading_did_is_noted(write):
    motion = fm.Motion(write(HEADER + STILL + "\n" + MOVED))
    assert "empty lines" in motion.notes[0]
    assert motion.replace(threshold=9).notes == motion.notes[:1]


@pytest.mark.parametrize(
    ("text", "words"),
    [(HEADER + STILL + "#N/A" + MOVED[4:], "'rot_x' in scan 1"), ("a,b\n1,2\n3,4\n", "six numbers.*'a' and 'b'")],
)
def test_bad_tables(write, text, words):
    with pytest.raises(fm.InputError, match=words):
        fm.Motion(write(text))


def test_a_column_of_text_beside_the_six_is_passed_over():
    motion = fm.simulate.planted_motion(5, voxel_size=6).motion
    assert fm.Motion(motion.assign(remark="fine")).table.equals(fm.Motion(motion).table)
    with pytest.raises(fm.InputError, match="no number for 'rot_x'"):
        fm.Motion(motion.assign(rot_x="fine"))
