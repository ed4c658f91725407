"""Train a hyperbolic encoder under DDP, with one ball for each digit over the batches of all ranks.

    torchrun --nproc-per-node 2 examples/torchrun_ball.py

It ends by streaming the embeddings of every rank into one ball, beside the ball of each rank's own shard.
"""

import argparse

import geoopt
import torch
import torch.distributed as dist
import torch.distributed.nn  # an optimiser would import it after the group exists, and so keep the group alive at exit
from sklearn.datasets import load_digits
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset
from tqdm import trange

import torchmeb


class Encoder(torch.nn.Module):
    def __init__(self, manifold):
        super().__init__()
        self.manifold = manifold
        self.layers = torch.nn.Sequential(torch.nn.Linear(64, 64), torch.nn.Tanh(), torch.nn.Linear(64, 8))

    def forward(self, images):
        return self.manifold.expmap0(self.layers(images).tanh())


def train(encoder, loader, epochs):
    """Every rank gets the loss of the whole batch, and DDP's average is that loss's gradient."""
    separation = torchmeb.nn.SeparationLoss(encoder.manifold, margin=1.0, sync_dist=True)
    model = DistributedDataParallel(encoder)
    optimizer = torch.optim.Adam(model.parameters(), lr=5e-3)
    bar = trange(epochs, unit="epoch", disable=dist.get_rank() != 0)
    for epoch in bar:
        loader.sampler.set_epoch(epoch)
        for images, labels in loader:
            loss = separation(model(images), labels)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        bar.set_postfix(loss=loss.item())


@torch.no_grad()
def report(encoder, loader):
    manifold = encoder.manifold
    shard = torch.cat([encoder(images) for images, _ in loader])
    own = torchmeb.enclosing_ball(shard, manifold)
    shared = torchmeb.distributed.enclosing_ball(shard, manifold)
    streamed = torchmeb.streaming_ball(lambda: (encoder(x) for x, _ in loader), manifold, sync_dist=True)

    rows = [None] * dist.get_world_size()
    dist.all_gather_object(rows, [ball.radius.item() for ball in (own, shared, streamed)])
    if dist.get_rank() == 0:
        print(f"{'radius':8}{'own shard':>12}{'all ranks':>12}{'streamed':>12}")
        for rank, radii in enumerate(rows):
            print(f"rank {rank:<3}" + "".join(f"{radius:12.5f}" for radius in radii))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--epochs", type=int, default=15)
    epochs = parser.parse_args().epochs
    if not dist.is_torchelastic_launched():
        parser.error("start this with: torchrun --nproc-per-node 2 examples/torchrun_ball.py")

    dist.init_process_group("gloo")
    torch.manual_seed(0)
    images, labels = load_digits(return_X_y=True)
    digits = TensorDataset(torch.tensor(images / 16, dtype=torch.float32), torch.tensor(labels))
    loader = DataLoader(digits, batch_size=128, sampler=DistributedSampler(digits))
    encoder = Encoder(geoopt.PoincareBall())
    train(encoder, loader, epochs)
    report(encoder, loader)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
