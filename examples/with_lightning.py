"""TRSQP in Lightning, which needs manual optimization."""

import argparse

import lightning
import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

from torch_trsqp import TRSQP


class UnitRegression(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.layer = nn.Linear(5, 1)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> None:
        def closure() -> tuple[Tensor, Tensor]:
            return mse_loss(self.layer(batch[0]), batch[1]), self.layer.weight.square().sum() - 1

        self.log("loss", self.optimizers().step(closure=closure), prog_bar=True)

    def configure_optimizers(self) -> TRSQP:
        return TRSQP(self.parameters())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    torch.manual_seed(0)
    inputs, module = torch.randn(1024, 5), UnitRegression()
    loader = DataLoader(TensorDataset(inputs, inputs.sum(1, keepdim=True)), 64, shuffle=True)
    trainer = lightning.Trainer(
        accelerator=args.device, max_epochs=10, logger=False, enable_checkpointing=False
    )
    trainer.fit(module, loader)
    print(f"violation: {abs(module.layer.weight.square().sum().item() - 1):.1e}")
