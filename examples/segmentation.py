"""Find small lesions with a U-Net, and mark each pixel as sure, unsure or excluded.

The scans are simulated, so nothing is downloaded. Each shows an organ with one faint lesion, which fills about 1% of
the pixels. Sets that cover 90% of all pixels may then miss most of the lesion. With risk="recall" they hold 90% of
each class's pixels in a new scan, on average.
"""

import warnings

import lightning as L
import torch
from common import argument_parser, make_folder, run
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_speedcp import CalibrationWarning, ConformalHead, LabelSets
from torch_speedcp.metrics import Recall

SIZE, N_TRAINING, N_HELD_OUT, N_TEST, N_SHOWN = 48, 300, 100, 200, 6
CLASSES = ("background", "organ", "lesion")
COLOURS = {"excluded": "0.92", "unsure: lesion is in the set": "gold", "sure: and is the likeliest class": "crimson"}


def scans(n: int) -> tuple[Tensor, Tensor]:
    """Images (n, 1, SIZE, SIZE) and their masks of CLASSES. Some scans are noisier than others."""
    grid = torch.stack(torch.meshgrid([torch.linspace(-1, 1, SIZE)] * 2, indexing="ij"))

    def ellipse(centre: Tensor, radii: Tensor) -> Tensor:
        return ((grid - centre) / radii).square().sum(1) <= 1

    centre, shift, large, small = torch.rand(4, n, 2, 1, 1)
    organ = ellipse(0.3 * centre - 0.15, 0.55 + 0.25 * large)
    lesion = ellipse(0.3 * centre + 0.5 * shift - 0.4, 0.07 + 0.09 * small)
    noise = (0.15 + 0.35 * torch.rand(n, 1, 1)) * torch.randn(n, SIZE, SIZE)
    return (organ + 0.3 * lesion + noise)[:, None], organ.long() + lesion


def block(n_in: int, n_out: int) -> nn.Sequential:
    layers = [(nn.Conv2d(each, n_out, 3, padding=1), nn.BatchNorm2d(n_out), nn.ReLU()) for each in (n_in, n_out)]
    return nn.Sequential(*layers[0], *layers[1])


class UNet(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.down, self.bottom, self.up = block(1, 8), block(8, 16), block(24, 8)
        self.head = nn.Conv2d(8, len(CLASSES), 1)

    def forward(self, images: Tensor) -> Tensor:
        fine = self.down(images)
        coarse = nn.functional.interpolate(self.bottom(nn.functional.max_pool2d(fine, 2)), scale_factor=2)
        return self.head(self.up(torch.cat([fine, coarse], 1)))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-2)


def picture(images: Tensor, masks: Tensor, sets: LabelSets) -> Figure:
    figure = Figure(figsize=(1.8 * N_SHOWN, 4.2), layout="constrained")
    lesion = CLASSES.index("lesion")
    verdicts = sets.mask[..., lesion].long() + (sets.mask[..., lesion] & (sets.prediction == lesion))
    for number, (above, below) in enumerate(figure.subplots(2, N_SHOWN).T):
        above.imshow(images[number, 0], cmap="gray")
        below.imshow(verdicts[number], cmap=ListedColormap(list(COLOURS.values())), vmin=0, vmax=2)
        below.contour(masks[number] == lesion, [0.5], colors="black", linewidths=0.8)
        above.set_axis_off()
        below.set_axis_off()
    handles = [Patch(color=colour, label=name) for name, colour in COLOURS.items()]
    handles.append(Patch(facecolor="none", edgecolor="black", label="true lesion"))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def main() -> None:
    args = argument_parser(__doc__, epochs=12, splits=False).parse_args()
    folder = make_folder(args.output)
    L.seed_everything(args.seed, verbose=False)
    training = DataLoader(TensorDataset(*scans(N_TRAINING)), 10, shuffle=True)
    held_out, (images, masks) = DataLoader(TensorDataset(*scans(N_HELD_OUT)), 20), scans(N_TEST)

    # Where the model is right more often than 90%, exact sets would be empty. They get the likeliest class instead.
    model, head = UNet(), ConformalHead(held_out, alpha=0.1, risk="recall", allow_empty=False)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_model_summary", "enable_progress_bar"], False)
    L.Trainer(max_epochs=args.epochs, callbacks=[head], **quiet).fit(model, training)
    print(head.summary(), end="\n\n")
    results = {'risk="recall"': model.predict_set(images)}

    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):  # it advises risk="recall"
        ConformalHead(held_out, alpha=0.1, allow_empty=False).calibrate(model)
    results["no option"] = model.predict_set(images)

    print(f"{'recall of':14}" + "".join(f"{name:>12}" for name in (*CLASSES, "set size")))
    for name, sets in results.items():
        values = [*Recall(per_class=True)(sets, masks).values(), float(sets.size.float().mean())]
        print(f"{name:14}" + "".join(f"{value:12.2f}" for value in values))
    picture(images, masks, results['risk="recall"']).savefig(folder / "segmentation.png", dpi=110)
    print(f"Saved a picture as {folder / 'segmentation.png'}")


if __name__ == "__main__":
    run(main)
