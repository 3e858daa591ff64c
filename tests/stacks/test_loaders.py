"""Loaders that other packages have wrapped or sharded."""

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from mmd_monitor import Reference
from mmd_monitor.lightning import MMDCallback

from ..helpers import assert_same_weights, normal
from ..lightning_models import QUIET, REAL, Model, pl

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:.*(lightning|torchdata)")


@pytest.mark.parametrize("options", [{}, {"split_batches": True}, {"use_stateful_dataloader": True}], ids=str)
@pytest.mark.parametrize("shuffle", [False, True])
def test_a_loader_that_accelerate_has_sharded_is_read_whole(options, shuffle):
    from accelerate import PartialState
    from accelerate.data_loader import prepare_data_loader

    PartialState(cpu=True)
    real, generated = normal(3010, 4), normal(200, 4, seed=1)
    loader = DataLoader(real, batch_size=100, shuffle=shuffle)
    sharded = prepare_data_loader(loader, num_processes=2, process_index=1, **options)
    assert Reference(sharded).compare(generated).upper == pytest.approx(Reference(real).compare(generated).upper)


def test_a_stateful_loader_trains_unchanged_and_resumes_under_another_seed(tmp_path):
    from torchdata.stateful_dataloader import StatefulDataLoader

    def fit(seed, callbacks, max_steps, **options):
        torch.manual_seed(seed)
        trainer, model = pl.Trainer(**QUIET, callbacks=callbacks, max_steps=max_steps), Model()
        trainer.fit(model, StatefulDataLoader(TensorDataset(REAL), 70, shuffle=True, drop_last=True), **options)
        return trainer, model.state_dict()

    trainer, watched = fit(0, [MMDCallback(every=2, num_samples=64)], 7)
    assert_same_weights(watched, fit(0, [], 7)[1])
    trainer.save_checkpoint(tmp_path / "half.ckpt")
    fit(1, [callback := MMDCallback(every=2, num_samples=64)], 10, ckpt_path=tmp_path / "half.ckpt")
    assert [report.step for report in callback.monitor.history] == [2, 4, 6, 8, 10]
    assert callback.monitor.reference.n == 320
