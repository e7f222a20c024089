"""Language models with no options, on small networks whose labels are drawn from their own outputs."""

import pytest
import torch
import transformers as T
from torch import nn

from tests.simulation import STANDARD_ERRORS
from torch_speedcp import ConformalHead, ConformalLayer, SpeedCP, load_calibration, save_calibration

V = 20
SMALL = {"vocab_size": V, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
SMALL |= {"initializer_range": 0.5, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}


def calibrated(model, batches, **options):
    ConformalHead(batches, calibrator=SpeedCP(kernel=None), **options).calibrate(model)
    return model


def causal():
    return T.LlamaForCausalLM(T.LlamaConfig(**SMALL)).eval()


@torch.no_grad()
def written_by(model, n=40, length=6):
    ids = torch.randint(V, (n, 1))
    for _ in range(length - 1):
        ids = torch.cat([ids, model(ids).logits[:, -1].softmax(1).multinomial(1)], 1)
    return ids


def padded(ids, side="right"):
    n, length = ids.shape
    lengths = torch.randint(2, length + 1, (n,))
    rows = [row[:count] for row, count in zip(ids + 1, lengths, strict=True)]
    ids = nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_side=side) - 1
    return {"input_ids": ids.clamp(min=0), "attention_mask": (ids >= 0).long(), "labels": ids.where(ids >= 0, -100)}


def following(labels):
    return nn.functional.pad(labels[:, 1:], (0, 1), value=-100)


def assert_covers(covered, counted, n_calibration):
    shares = covered.sum(1) / counted.sum(1)
    assert abs(shares.mean() - 0.9) < STANDARD_ERRORS * (0.09 / n_calibration + shares.var() / len(shares)) ** 0.5


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_causal_model_covers_the_next_token(side):
    model = causal()
    ConformalHead([padded(written_by(model, 100), side) for _ in range(5)]).calibrate(model)
    batch = padded(written_by(model, 1000), side)
    sets, labels = model.predict_set(batch), following(batch["labels"])
    held = sets.mask.gather(2, labels.clamp(min=0)[..., None])[..., 0] & (labels >= 0)
    assert torch.equal(sets.covers(batch["labels"]), held)
    assert_covers(held, labels >= 0, 350)
    assert model.predict_set(input_ids=batch["input_ids"], attention_mask=batch["attention_mask"]).shift == 1


@pytest.mark.parametrize(
    "first",
    [
        lambda ids: (ids[:1, :1], ids[:1, :1]),
        lambda ids: (ids, torch.full_like(ids, -100)),
        lambda ids: (ids * 0 + 3, ids * 0 + 3),
        lambda ids: (ids[:1], ids[:1].masked_fill(torch.arange(6) < 5, -100)),
    ],
    ids=["one token", "no labels", "one word", "a masked prompt"],
)
def test_the_first_batch_does_not_decide(first):
    model = causal()
    pairs = [first(written_by(model)), *((row, row) for row in written_by(model).split(1))]
    calibrated(model, [{"input_ids": ids, "labels": labels} for ids, labels in pairs])
    assert model.predict_set(pairs[1][0]).shift == 1


def test_a_classifier_of_texts_may_begin_with_one_token():
    model = T.LlamaForSequenceClassification(T.LlamaConfig(**SMALL))
    batches = [{"input_ids": torch.randint(1, V, (30, n)), "labels": torch.randint(2, (30,))} for n in (1, 4)]
    assert "pooled" in calibrated(model, batches).predict_set.summary()


class WithoutLoss(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, ids):
        return self.inner(ids).logits


class AlwaysWithLoss(WithoutLoss):
    def forward(self, ids, labels):
        return self.inner(ids, labels=labels)[:2]


class LastUnlessLabelled(WithoutLoss):
    """As nanoGPT, whose loader shifts the labels."""

    def forward(self, ids, targets=None):
        logits = self.inner(ids).logits
        return (logits[:, -1:], None) if targets is None else (logits, nn.functional.cross_entropy(logits.mT, targets))


@pytest.mark.parametrize(
    ("wrap", "batch_of", "options", "shift"),
    [
        (lambda model: model, lambda ids: {"input_ids": ids, "labels": following(ids)}, {}, 0),
        (lambda model: model, lambda ids: {"text": ids}, {"split_batch": lambda b: (b["text"], b["text"])}, 1),
        (WithoutLoss, lambda ids: (ids, ids), {}, 1),
        (WithoutLoss, lambda ids: (ids, following(ids)), {}, 0),
        (AlwaysWithLoss, lambda ids: (ids, ids), {}, 1),
        (LastUnlessLabelled, lambda ids: (ids, following(ids)), {}, 0),
    ],
)
def test_labels_are_shifted_once_whoever_does_it(wrap, batch_of, options, shift):
    ids = written_by(inner := causal())
    wanted = calibrated(inner, [{"input_ids": ids, "labels": ids}]).predict_set(ids, randomize=False)
    sets = calibrated(wrap(inner), [batch_of(ids)], **options).predict_set(ids, randomize=False)
    assert sets.shift == shift
    assert torch.equal(sets.mask, wanted.mask)


@pytest.mark.parametrize("wrap", [lambda model: model, WithoutLoss], ids=["with a loss", "without"])
@pytest.mark.parametrize("is_constant", [False, True])
def test_an_answer_in_the_last_column_is_predicted_from_the_token_before(wrap, is_constant):
    ids = written_by(inner := causal())
    if is_constant:  # one likeliest and one unlikeliest token everywhere, so the loss shows nothing
        inner.lm_head = nn.Linear(16, V)
        inner.lm_head.bias.data[:2] = torch.tensor([50.0, -50.0])
    model = calibrated(wrap(inner), [{"input_ids": ids, "labels": ids.masked_fill(torch.arange(6) < 5, -100)}])
    assert model.predict_set(ids).shift == 1


def test_a_tagger_whose_loss_skips_the_first_token_is_not_shifted():
    class Tagger(nn.Sequential):
        def forward(self, ids, labels=None):
            logits = super().forward(ids)
            loss = None if labels is None else nn.functional.cross_entropy(logits[:, 1:].mT, labels[:, 1:])
            return {"logits": logits, "loss": loss}

    ids, model = torch.randint(V, (40, 9)), Tagger(nn.Embedding(V, 8), nn.Linear(8, 5))
    assert calibrated(model, [{"ids": ids, "labels": ids % 5}]).predict_set(ids).shift == 0


def test_a_masked_model_is_not_shifted():
    model, ids = T.BertForMaskedLM(T.BertConfig(**SMALL)), torch.randint(2, V, (40, 6))
    hidden = torch.rand(40, 6) < 0.3
    calibrated(model, [{"input_ids": ids.masked_fill(hidden, 1), "labels": ids.where(hidden, -100)}])
    assert model.predict_set(ids).shift == 0


@pytest.mark.parametrize("n_labels", [4, 6])
@pytest.mark.parametrize("kind", ["t5", "bart"])
def test_an_encoder_decoder_needs_labels_alone(kind, n_labels):
    """Without labels, T5 fails and BART decodes its own input."""
    sizes = {"d_kv": 8, "d_ff": 16} if kind == "t5" else {"decoder_layers": 1, "decoder_attention_heads": 2}
    config = T.AutoConfig.for_model(kind, **SMALL, **sizes, decoder_start_token_id=1)
    model = T.AutoModelForSeq2SeqLM.from_config(config)
    batch = {"input_ids": torch.randint(2, V, (40, 6)), "labels": torch.randint(2, V, (40, n_labels))}
    decoded = batch | {"decoder_input_ids": model.prepare_decoder_input_ids_from_labels(batch["labels"])}
    wanted = calibrated(model, [decoded]).predict_set(decoded, randomize=False)
    assert torch.equal(calibrated(model, [batch]).predict_set(batch, randomize=False).mask, wanted.mask)
    so_far = model.predict_set(input_ids=batch["input_ids"], decoder_input_ids=decoded["decoder_input_ids"][:, :2])
    assert so_far.mask.shape == (40, 2, V)
    with pytest.raises(ValueError, match="decoder_input_ids"):
        model.predict_set(input_ids=batch["input_ids"])


@pytest.mark.parametrize("score", [None, "aps", "learned"])
def test_an_answers_start_and_end_with_padding_that_differs(score, tmp_path):
    model = T.BertForQuestionAnswering(T.BertConfig(**SMALL)).eval()

    def questions(n, length):
        batch = padded(torch.randint(V, (n, length)))
        del batch["labels"]
        logits = torch.stack(model(**batch)[:2], 1).masked_fill(batch["attention_mask"][:, None] == 0, -torch.inf)
        ends = torch.distributions.Categorical(logits=logits).sample()
        return batch | {"start_positions": ends[:, 0], "end_positions": ends[:, 1]}, ends

    ConformalHead([questions(100, length)[0] for length in (2, 9, 14, 9, 5)], score=score).calibrate(model)
    save_calibration(model, tmp_path / "calibration.pt")
    load_calibration(model, tmp_path / "calibration.pt")
    tests = [questions(200, length) for length in (2, 9, 14, 9, 5)]
    covered = torch.cat([model.predict_set(batch).covers(ends) for batch, ends in tests])
    assert_covers(covered, torch.ones_like(covered), 350)
    batch = questions(50, 20)[0]
    sets = model.predict_set(input_ids=batch["input_ids"], attention_mask=batch["attention_mask"])
    assert sets.mask.shape == (50, 2, 20)
    assert not (sets.mask & (batch["attention_mask"][:, None] == 0)).any()


def test_frames_that_no_label_belongs_to_are_refused():
    batch = torch.randn(30, 12, 4), torch.randint(5, (30, 7))
    with pytest.raises(ValueError, match="CTC"):
        calibrated(nn.Linear(4, 5), [batch])


@pytest.mark.parametrize("as_dict", [False, True])
def test_detection_is_refused(as_dict):
    images, objects = torch.randn(3, 4), [{"boxes": torch.rand(n, 4), "labels": torch.ones(n)} for n in (1, 3, 2)]
    with pytest.raises(ValueError, match="detection"):
        calibrated(nn.Linear(4, 5), [{"input": images, "labels": objects} if as_dict else (images, objects)])


@pytest.mark.parametrize("score", ["lac", "aps", "raps"])
def test_a_vocabularys_sets_are_those_of_its_scores(score):
    z, logits = torch.randn(150, 4, 3), 4 * torch.randn(150, 4, 3000)
    labels = torch.distributions.Categorical(logits=logits).sample()
    layer = ConformalLayer(score=score).fit(z[:100], logits[:100], labels[:100])
    for sets in layer(z[100:], logits[100:], alpha=[0.5, 0.1]):
        assert "scores" not in vars(sets)
        gap = sets.scores - sets.cutoff[..., None]
        assert sets.mask[gap <= 0].all()
        assert not sets.mask[gap > 1e-2].any()


def test_a_vocabulary_is_not_kept_as_its_own_embedding():
    logits = 4 * torch.randn(300, 4, 3000)
    labels = torch.distributions.Categorical(logits=logits).sample()
    layer = ConformalLayer(embedding="identity").fit(None, logits[:150], labels[:150])
    sets = layer(None, logits[150:])
    assert sets.latent.shape == (150, 4, 16)
    assert_covers(sets.covers(labels[150:]), labels[150:] >= 0, 120)


def test_distilgpt2_answers_after_a_masked_prompt():
    name = "distilbert/distilgpt2"
    tokenizer, model = T.AutoTokenizer.from_pretrained(name), T.AutoModelForCausalLM.from_pretrained(name)
    answers, tail = (torch.tensor(tokenizer(text)["input_ids"]) for text in (" yes no", " Answer:"))
    prompts = torch.cat([torch.randint(1000, 20000, (240, 1)), tail.expand(240, -1)], 1)
    with torch.no_grad():
        drawn = model(prompts, logits_to_keep=1).logits[:, 0, answers].softmax(1).multinomial(1)
    ids = torch.cat([prompts, answers[drawn]], 1)
    labels = ids.masked_fill(torch.arange(4) < 3, -100)
    ConformalHead([{"input_ids": ids[:140], "labels": labels[:140]}]).calibrate(model)
    held = model.predict_set(input_ids=prompts[140:]).mask[:, -1].gather(1, ids[140:, -1:])
    assert_covers(held, torch.ones_like(held), 100)
