"""Real pretrained weights from huggingface.co, on batches as transformers collates them, with no options."""

import language_model
import pytest
import timm
import torch
import transformers as T
from readers.manual import sentences
from torch.utils.data import DataLoader

from tests.libraries.judging import assert_covers
from tests.model.test_language import assert_covers as assert_positions_covered
from tests.model.test_language import following
from tests.model.toys import loader
from torch_speedcp import ConformalHead


def pretrained(kind, name, **settings):
    return kind.from_pretrained(name, dtype=torch.float32), T.AutoTokenizer.from_pretrained(name, **settings)


def texts(n, most_words=7):
    found = sentences()
    lengths = torch.randint(3, most_words + 1, (n,))
    return [
        " ".join(found[row].split()[:count]) for row, count in zip(torch.randperm(len(found)), lengths, strict=False)
    ]


def assert_tokens_covered(model, rows, collate, labels_of=lambda batch: batch["labels"], shift=0):
    n = len(rows) * 2 // 3
    held_out, test = (list(DataLoader(part, 10, collate_fn=collate)) for part in (rows[:n], rows[n:]))
    ConformalHead(held_out).calibrate(model)
    covered = torch.cat([model.predict_set(batch).covers(labels_of(batch)).sum(1) for batch in test])
    counted = torch.cat([((following if shift else torch.clone)(labels_of(batch)) >= 0).sum(1) for batch in test])
    n_calibration = model.predict_set.calibrators[0].n_calibration_
    assert_positions_covered(covered[counted > 0, None], counted[counted > 0, None], n_calibration)
    assert model.predict_set(test[0]).shift == shift
    return test[0]


@pytest.mark.parametrize(
    ("name", "side"), [("distilbert/distilgpt2", "right"), ("HuggingFaceTB/SmolLM2-135M-Instruct", "left")]
)
def test_causal_models(name, side):
    model, tokenizer = pretrained(T.AutoModelForCausalLM, name, padding_side=side)
    tokenizer.pad_token = tokenizer.eos_token
    collate = T.DataCollatorForLanguageModeling(tokenizer, mlm=False)
    assert_tokens_covered(model, list(map(tokenizer, texts(180))), collate, shift=1)
    sets = model.predict_set(**tokenizer("This holds if and only", return_tensors="pt"))
    assert " if" in tokenizer.batch_decode([[each] for each in sets.labels[0][-1]])


def test_a_masked_model():
    model, tokenizer = pretrained(T.AutoModelForMaskedLM, "distilbert/distilbert-base-uncased")
    assert_tokens_covered(model, list(map(tokenizer, texts(300))), T.DataCollatorForLanguageModeling(tokenizer))


def test_t5():
    model, tokenizer = pretrained(T.AutoModelForSeq2SeqLM, "google-t5/t5-small")
    rows = [tokenizer(f"summarize: {text}", text_target=text.split(None, 1)[1]) for text in texts(180)]
    assert_tokens_covered(model, rows, T.DataCollatorForSeq2Seq(tokenizer))


def test_whisper():
    model, tokenizer = pretrained(T.WhisperForConditionalGeneration, "openai/whisper-tiny")
    features = T.AutoFeatureExtractor.from_pretrained("openai/whisper-tiny")

    def collate(rows):
        noise = list(0.1 * torch.randn(len(rows), 8000).numpy())
        tokens = tokenizer(rows, padding=True, return_tensors="pt")
        labels = tokens["input_ids"].masked_fill(tokens["attention_mask"] == 0, -100)[:, 1:]
        return {**features(noise, sampling_rate=16000, return_tensors="pt"), "labels": labels}

    assert_tokens_covered(model, texts(30), collate)


def test_extractive_question_answering():
    model, tokenizer = pretrained(T.AutoModelForQuestionAnswering, "distilbert/distilbert-base-cased-distilled-squad")

    def row(text):
        encoding = tokenizer("What is the second word?", text)
        start, end = encoding.word_to_tokens(1, sequence_index=1)
        return {**encoding, "start_positions": start, "end_positions": end - 1}

    def ends(batch):
        return torch.stack([batch["start_positions"], batch["end_positions"]], 1)

    assert_tokens_covered(model, list(map(row, texts(240))), T.DataCollatorWithPadding(tokenizer), ends)


def test_a_sentiment_classifier():
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    model, tokenizer = pretrained(T.AutoModelForSequenceClassification, name)
    batches = [tokenizer(texts(50, 4), padding=True, return_tensors="pt") for _ in range(14)]
    with torch.no_grad():
        batches = [{**each, "labels": (model(**each).logits / 4).softmax(1).multinomial(1)[:, 0]} for each in batches]
    ConformalHead(batches[:8]).calibrate(model)
    assert_covers(model, batches[8:], lambda batch: batch["labels"], "'classifier'")


def test_a_resnet():
    model, images = timm.create_model("resnet18.a1_in1k", pretrained=True).eval(), torch.randn(700, 3, 32, 32)
    with torch.no_grad():
        labels = model(images).softmax(1).multinomial(1)[:, 0]
    ConformalHead(loader(images[:400], labels[:400])).calibrate(model)
    assert_covers(model, loader(images[400:], labels[400:]), lambda batch: batch[1], "'fc'")


def test_ctc_is_refused():
    model = T.AutoModelForCTC.from_pretrained("facebook/wav2vec2-base-960h")
    with pytest.raises(ValueError, match="CTC"):
        ConformalHead([{"input_values": torch.randn(2, 8000), "labels": torch.randint(4, 30, (2, 6))}]).calibrate(model)


def test_detection_is_refused():
    model = T.AutoModelForObjectDetection.from_pretrained("facebook/detr-resnet-50")
    objects = [{"class_labels": torch.ones(n, dtype=torch.long), "boxes": torch.rand(n, 4)} for n in (1, 3)]
    with pytest.raises(ValueError, match="detection"):
        ConformalHead([T.BatchFeature({"pixel_values": torch.randn(2, 3, 64, 64), "labels": objects})]).calibrate(model)


def test_the_example(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["language_model", "--texts", "40"])
    language_model.main()
    printed = capsys.readouterr().out
    assert "' if'" in printed.splitlines()[0]
    assert [line.split()[0] for line in printed.splitlines()[-3:]] == ["SpeedCP", "Split", "Top-p"]
