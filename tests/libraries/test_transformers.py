import accelerate
import peft
import pytest
import torch
import transformers as T

from tests.libraries.judging import assert_covers
from torch_speedcp import ConformalHead, StaleCalibrationError, load_calibration, save_calibration

SMALL = {"vocab_size": 40, "hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "pad_token_id": 0}
SMALL |= {"intermediate_size": 48}


def sentences(n=500, per_token=False):
    mask = torch.arange(12) < torch.randint(3, 13, (n, 1))
    words = torch.randint(2, 40, (n, 12)) * mask
    labels = (words // 14).where(mask, -100) if per_token else words[:, 0] // 14
    return [
        {"input_ids": a, "attention_mask": b.long(), "labels": c} for a, b, c in zip(words, mask, labels, strict=True)
    ]


def batches(**settings):
    return [T.BatchEncoding(batch) for batch in torch.utils.data.DataLoader(sentences(**settings), 50)]


def classifier(kind=T.BertConfig, **settings):
    return T.AutoModelForSequenceClassification.from_config(kind(**SMALL | {"num_labels": 3} | settings))


@pytest.mark.parametrize(
    ("kind", "layer"),
    [(T.BertConfig, "'classifier'"), (T.GPT2Config, "'score', pooled"), (T.LlamaConfig, "'score', pooled")],
)
def test_sequence_classification(kind, layer):
    ConformalHead(batches()).calibrate(model := classifier(kind))
    assert_covers(model, batches(), lambda batch: batch["labels"], layer)


def test_token_classification():
    model = T.AutoModelForTokenClassification.from_config(T.BertConfig(**SMALL, num_labels=3))
    ConformalHead(batches(per_token=True)).calibrate(model)
    (batch,) = torch.utils.data.DataLoader(sentences(per_token=True), 500)
    covered = model.predict_set(batch).covers(batch["labels"]).sum(1) / (batch["labels"] >= 0).sum(1)
    assert abs(covered.mean() - 0.9) < 3.5 * (0.09 / 350 + covered.var() / 500) ** 0.5


def test_hidden_states_work_before_and_after():
    """Their hooks are installed on first use."""
    model, (batch, *_) = classifier(), batches()

    def first_token(model, batch):
        return model(batch["input_ids"], output_hidden_states=True).hidden_states[-1][:, 0]

    ConformalHead(batches(), embed=first_token).calibrate(model)
    assert len(model(batch["input_ids"], output_hidden_states=True).hidden_states) == 2
    assert_covers(model, batches(), lambda batch: batch["labels"], "embed=")


def test_switching_or_disabling_an_adapter_is_noticed():
    config = peft.LoraConfig(r=4, target_modules=["query", "value", "dense"], init_lora_weights=False)
    model, (batch, *_) = peft.get_peft_model(classifier(), config), batches()
    model.add_adapter("other", config)
    ConformalHead(batches()).calibrate(model)
    with model.disable_adapter(), pytest.raises(StaleCalibrationError):
        model.predict_set(batch)
    model.set_adapter("other")
    with pytest.raises(StaleCalibrationError, match="adapter"):
        model.predict_set(batch)
    model.set_adapter("default")
    model.add_adapter("third", config)
    assert_covers(model, batches(), lambda batch: batch["labels"], "classifier")


def test_the_unused_random_head_of_a_base_model_may_differ():
    T.BertModel(T.BertConfig(**SMALL)).save_pretrained("base")

    def base():
        return T.AutoModelForSequenceClassification.from_pretrained("base", num_labels=3)

    ConformalHead(batches()).calibrate(model := peft.get_peft_model(base(), peft.LoraConfig(task_type="SEQ_CLS", r=4)))
    model.save_pretrained("adapter")
    save_calibration(model, "calibration.pt")
    load_calibration(restored := peft.PeftModel.from_pretrained(base(), "adapter"), "calibration.pt")
    assert_covers(restored, batches(), lambda batch: batch["labels"], "classifier")


def test_accelerates_mixed_precision_is_the_same_model():
    accelerator, model, (batch, *_) = accelerate.Accelerator(cpu=True, mixed_precision="bf16"), classifier(), batches()
    ConformalHead(batches()).calibrate(model)
    wanted, prepared = model.predict_set(batch, randomize=False), accelerator.prepare(model)
    accelerate.state.AcceleratorState._reset_state(True)
    assert torch.equal(prepared.predict_set(batch, randomize=False).cutoff, wanted.cutoff)


def test_its_trainer_is_led_to_a_recipe_that_works():
    arguments = T.TrainingArguments("run", max_steps=5, report_to=[], use_cpu=True, disable_tqdm=True)
    with pytest.raises(TypeError, match=r"get_eval_dataloader.*head.calibrate\(trainer.model\)"):
        T.Trainer(classifier(), arguments, callbacks=[ConformalHead()])
    trainer = T.Trainer(classifier(), arguments, train_dataset=sentences())
    trainer.train()
    head = ConformalHead(trainer.get_eval_dataloader(sentences()))
    head.calibrate(trainer.model)
    assert_covers(trainer.model, batches(), lambda batch: batch["labels"], "classifier")
