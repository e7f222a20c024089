"""Blocks of the kinds that people put into their models. Each takes (n, 8) to (n, 8)."""

import warnings
from collections import deque

import numpy as np
import torch
import torchmetrics
from torch import nn
from torch.ao.quantization import FakeQuantize, quantize_dynamic


class Recurrent(nn.Module):
    """Carries its state from one pass to the next."""

    def __init__(self):
        super().__init__()
        self.cell = nn.LSTMCell(8, 8)
        self.state = None

    def forward(self, x):
        fits = self.state is not None and len(self.state[0]) == len(x)
        self.state = self.cell(x, self.state if fits else None)
        return self.state[0]


class Smoothing(nn.Module):
    """Carries its state in a buffer of its state dict."""

    def __init__(self):
        super().__init__()
        self.register_buffer("level", torch.zeros(8))
        self.register_buffer("steps", torch.tensor(0))

    def forward(self, x):
        self.level.lerp_(x.mean(0), 0.1)
        self.steps += 1
        return x - self.level


class LastInput(nn.Module):
    """Its buffer is None until the first pass."""

    def __init__(self):
        super().__init__()
        self.register_buffer("previous", None)

    def forward(self, x):
        output = x if self.previous is None else x + self.previous
        self.previous = x.mean(0)
        return output


class Window(nn.Module):
    def __init__(self):
        super().__init__()
        self.recent = deque(maxlen=3)

    def forward(self, x):
        self.recent.append(float(x.mean()))
        return x + 0.1 * sum(self.recent)


class GrowingTable(nn.Module):
    """Extends a cached table when a batch is longer than any before it, which no calibration batch is."""

    def __init__(self):
        super().__init__()
        self.extend(70)

    def extend(self, length):
        self.length = length
        self.register_buffer("table", 0.01 * torch.arange(8.0 * length).sin().reshape(-1, 8), persistent=False)

    def forward(self, x):
        if len(x) > self.length:
            self.extend(len(x))
        return x + self.table[: len(x)]


class Memo(nn.Module):
    def __init__(self):
        super().__init__()
        self.tables = {}

    def forward(self, x):
        if len(x) not in self.tables:
            self.tables[len(x)] = torch.full((len(x), 1), 0.1)
        return x + self.tables[len(x)]


class Logging(nn.Module):
    def __init__(self):
        super().__init__()
        self.sizes = []
        self.stats = {"calls": 0, "gain": 1.0}
        self.seen = np.zeros(1)
        self.mean = torchmetrics.MeanMetric()

    def forward(self, x):
        self.sizes.append(len(x))
        self.stats["calls"] += 1
        self.seen += len(x)
        self.mean.update(x)
        self.attention = x.softmax(1)
        return x * self.stats["gain"]


class Hooked(nn.Module):
    """A hook collects features into a list that only its closure holds."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(8, 8)
        features = []
        self.layer.register_forward_hook(lambda _, __, output: features.append(output))
        self.collected = lambda: features

    def forward(self, x):
        return self.layer(x)


class AlwaysDropping(nn.Module):
    def forward(self, x):
        return nn.functional.dropout(x, 0.2, training=True)


class OwnGenerator(nn.Module):
    def __init__(self):
        super().__init__()
        self.generator = torch.Generator().manual_seed(0)

    def forward(self, x):
        return x + 0.1 * torch.randn(x.shape, generator=self.generator)


class Padded(nn.Module):
    """Its fused kernel gives zeros at padded positions, and the ordinary one does not."""

    def __init__(self):
        super().__init__()
        self.encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(2, 2, 4, batch_first=True), 1)

    def forward(self, x):
        is_padding = torch.arange(4) >= 3 + (x[:, :1] > 0)
        return x + self.encoder(x.reshape(-1, 4, 2), src_key_padding_mask=is_padding).flatten(1)


class Sequence(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn = nn.LSTM(2, 8, batch_first=True)

    def forward(self, x):
        return self.rnn(x.reshape(-1, 4, 2))[0][:, -1]


class LookUp(nn.Embedding):
    def forward(self, x):
        return x + super().forward((200 * x[:, 0].sigmoid()).long())


def small_network():
    return nn.Sequential(nn.Linear(8, 8), nn.Dropout(), nn.Tanh())


BLOCKS = {
    "recurrent": Recurrent,
    "state in a buffer": Smoothing,
    "buffer from None": LastInput,
    "window": Window,
    "growing table": GrowingTable,
    "memo": Memo,
    "logging": Logging,
    "hooked": Hooked,
    "batch norm": lambda: nn.BatchNorm1d(8),
    "dropout at inference": AlwaysDropping,
    "own generator": OwnGenerator,
    "padded transformer": Padded,
    "lstm": Sequence,
    "parametrised": lambda: nn.utils.parametrizations.orthogonal(nn.Linear(8, 8)),
    "spectral norm": lambda: nn.utils.spectral_norm(nn.Linear(8, 8)),
    "weight norm": lambda: nn.utils.weight_norm(nn.Linear(8, 8)),
    "max norm": lambda: LookUp(201, 8, max_norm=0.5),
    "compiled": lambda: torch.compile(small_network(), backend="eager"),
    "scripted": lambda: torch.jit.script(small_network()),
    "traced": lambda: torch.jit.trace(small_network().eval(), torch.ones(2, 8)),
    "traced by fx": lambda: torch.fx.symbolic_trace(small_network()),
    "observer": FakeQuantize,
    "quantised": lambda: quantize_dynamic(small_network(), {nn.Linear}),
    "quantised lstm": lambda: quantize_dynamic(Sequence(), {nn.LSTM}),
}


class Model(nn.Module):
    """``threshold`` is read, but matters for no ordinary input. ``temperature`` matters, and ``note`` is never read."""

    def __init__(self, blocks):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(4, 8), *(BLOCKS[name]() for name in blocks))
        self.head = nn.Linear(8, 1)
        self.temperature = 1.0
        self.threshold = 1e6
        self.note = "draft"
        self.requests = []

    def forward(self, x):
        type(self).n_passes += 1
        return self.head(self.body(x.clamp(max=self.threshold))) / self.temperature

    n_passes = 0


def built(blocks):
    """Return a model in eval mode. Two with the same blocks are equal."""
    torch.manual_seed(0)
    with warnings.catch_warnings(action="ignore"):
        return Model(blocks).eval()


def traces_on(model):
    """Return all that the blocks above write to, in a form that ``assert_close`` can compare."""
    traces = {name: value for name, value in model.named_buffers()}  # noqa: C416
    traces |= {name: value.detach() for name, value in model.named_parameters()}
    for name, block in model.body.named_children():
        if isinstance(block, Recurrent):
            traces[name] = block.state
        elif isinstance(block, Window):
            traces[name] = list(block.recent)
        elif isinstance(block, GrowingTable):
            traces[name] = block.length
        elif isinstance(block, Memo):
            traces[name] = block.tables
        elif isinstance(block, Logging):
            traces[name] = [block.sizes, block.stats, block.seen, block.mean.mean_value, block.attention]
        elif isinstance(block, Hooked):
            traces[name] = block.collected()
        elif isinstance(block, OwnGenerator):
            traces[name] = block.generator.get_state()
    return traces
