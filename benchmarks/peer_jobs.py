"""What the peers are asked to do. Runs in their environment; see peers.py."""

import json
import sys
import time

import numpy as np


def _best_rate(transform, side, batch_sizes):
    rates = []
    for count in batch_sizes:
        images = np.random.default_rng(0).standard_normal((count, side, side), np.float32)
        for _ in range(2):
            started = time.perf_counter()
            transform(images)
            rates.append(count / (time.perf_counter() - started))
    return max(rates)


def aspire_transform(side):
    from aspire.basis import FFBBasis2D
    from aspire.image import Image

    basis = FFBBasis2D(side, dtype=np.float32)
    return _best_rate(lambda images: basis.evaluate_t(Image(images)), side, (16, 128))


def fle_transform(side):
    from fle_2d import FLEBasis2D

    basis = FLEBasis2D(side, side, 1e-4, precision="single")  # as accurate as ours
    return _best_rate(basis.evaluate_t, side, (16, 128))


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
