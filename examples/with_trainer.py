"""Hugging Face's Trainer with gossip: torchrun --standalone --nproc_per_node=2 examples/with_trainer.py"""

import torch
from sklearn.datasets import load_digits
from transformers import TrainingArguments, ViTConfig, ViTForImageClassification

import torchdecopt as tdo
from torchdecopt.integrations.transformers import DecentralizedTrainer

digits = load_digits()
images = torch.tensor(digits.images[:, None] / 16).float()
samples = [{"pixel_values": image, "labels": int(label)} for image, label in zip(images, digits.target, strict=True)]

shape = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
model = ViTForImageClassification(
    ViTConfig(image_size=8, patch_size=4, num_channels=1, num_labels=10, initializer_range=0.2, **shape)
)
args = TrainingArguments(
    "trainer_output",
    use_cpu=True,
    learning_rate=0.01,
    max_steps=200,
    per_device_train_batch_size=32,
    per_device_eval_batch_size=256,
    disable_tqdm=True,
    report_to=[],
)
trainer = DecentralizedTrainer(
    model=model,
    args=args,
    train_dataset=tdo.dirichlet_shard(samples, alpha=1, labels=digits.target, remainder=False),  # this rank's own
    eval_dataset=samples,
    compute_metrics=lambda found: {"accuracy": (found.predictions.argmax(1) == found.label_ids).mean()},
)
trainer.train()  # with resume_from_checkpoint=True, it resumes
trainer.save_model()  # the mean model
accuracy = trainer.evaluate()["eval_accuracy"]
if trainer.is_world_process_zero():
    print(f"accuracy {accuracy:.3f}")
trainer.accelerator.end_training()
