import pickle

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import fmrimeta_nb as fm
from fmrimeta_nb.inputs.groups.designs import snapshot_design
from fmrimeta_nb.inputs.groups.model import group_model
from fmrimeta_nb.inputs.volumes.masks import snapshot_mask
from fmrimeta_nb.inputs.volumes.stacks import read_stack


@given(arrays("f4", (3, 2, 3, 2), elements=st.sampled_from([0, 0, np.nan, 1, -2.5])))
def test_a_stack_keeps_every_voxel_that_has_data(images, volumes):
    stack, used = read_stack(images(volumes), "x"), (np.nan_to_num(volumes) != 0).any(axis=0)
    np.testing.assert_array_equal([image.get_fdata()[used] for image in stack], volumes[:, used])
    assert len(stack.voxels) == used.sum()


def test_a_wider_mask_gets_its_data_back(images):
    data = images(np.arange(1, 9).reshape(2, 4))
    narrow = snapshot_mask(nib.Nifti1Image(np.array([1, 0, 0, 0], "u1").reshape(4, 1, 1), data.affine))
    stack = pickle.loads(pickle.dumps(read_stack(data, "x", narrow)))
    assert stack.values.tolist() == [[1], [5]]
    assert read_stack(stack, "x").values.tolist() == [[1, 2, 3, 4], [5, 6, 7, 8]]


@pytest.mark.parametrize(
    "text",
    [
        "group,age\npatient,20.5\npatient,31\ncontrol,25\ncontrol,40\n",
        "\ufeffgroup;age\r\npatient ;20,5\r\npatient;31\r\ncontrol;25\r\ncontrol;40\r\n",
        "\tgroup\tage\n0\tpatient\t20.5\n1\tpatient\t31\n2\tcontrol\t25\n3\tcontrol\t40\n",
    ],
)
def test_designs_from_files(text, write):
    table = group_model(snapshot_design(write(text, "design.csv"), 4, "images"), "patient - control", 4).table
    assert table.to_dict("list") == {"patient": [1, 1, 0, 0], "control": [0, 0, 1, 1], "age": [20.5, 31, 25, 40]}


def test_a_typing_error_does_not_turn_a_covariate_into_groups():
    with pytest.raises(fm.InputError, match="row 2: 'age' has '3o' among numbers"):
        snapshot_design({"age": [20, "3o", 25]}, 3, "images")


def test_a_misspelt_group_does_not_pass_silently():
    with pytest.raises(fm.InputError, match="both 'a' and 'A'"):
        snapshot_design(list("aAbb"), 4, "images")
    assert "group of one" in group_model(snapshot_design(list("aabbx"), 5, "images"), "a - b", 5).notes[0]
