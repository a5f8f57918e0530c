"""Fine-tune a pretrained encoder on a slow link: torchrun --standalone --nproc_per_node=2 examples/fine_tune.py

The task is to tell which library a docstring is from. Each rank has read few of the libraries.
"""

import importlib
import inspect

import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

import torchdecopt as tdo

NAME, STEPS = "sentence-transformers/all-MiniLM-L6-v2", 40
LIBRARIES = ["networkx", "scipy.stats", "scipy.signal", "torch.nn"]

label_of = {}
for label, name in enumerate(LIBRARIES):
    members = inspect.getmembers(importlib.import_module(name), callable)
    label_of |= {inspect.getdoc(member): label for _, member in members[:150] if inspect.getdoc(member)}
tokens = AutoTokenizer.from_pretrained(NAME)(list(label_of), padding=True, truncation=True, max_length=24)
samples = list(zip(torch.tensor(tokens.input_ids), label_of.values(), strict=True))
train, test = [sample for k, sample in enumerate(samples) if k % 5], samples[::5]

model = AutoModelForSequenceClassification.from_pretrained(NAME, num_labels=len(LIBRARIES)).train()
# At most half a bit per parameter and step. With bits="auto", it sends what the links carry without a wait.
opt = tdo.decentralize(model, torch.optim.AdamW(model.parameters(), 2e-4, fused=True), bits=0.5, overlap=True)
scheduler = torch.optim.lr_scheduler.LinearLR(opt, 1, 0, STEPS)

own = tdo.dirichlet_shard(train, alpha=0.3, labels=[label for _, label in train])
sampler = torch.utils.data.RandomSampler(own, num_samples=8 * STEPS)
for ids, labels in torch.utils.data.DataLoader(own, 8, sampler=sampler):
    opt.zero_grad()
    model(ids, attention_mask=ids != 0, labels=labels).loss.backward()
    opt.step()
    scheduler.step()

ids, labels = torch.utils.data.default_collate(test)
with opt.mean_model(), torch.no_grad():
    accuracy = (model.eval()(ids, attention_mask=ids != 0).logits.argmax(1) == labels).float().mean()
if opt.backend.rank == 0:
    print(f"accuracy {accuracy:.3f} for {opt.bytes_sent / 1e6:.0f} MB, waiting {opt.waiting.share:.0%} of the time")
if torch.distributed.is_initialized():
    torch.distributed.destroy_process_group()
