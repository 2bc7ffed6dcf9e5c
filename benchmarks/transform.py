"""Images per second through the transform, beside ASPIRE and fle-2d at the same radius."""

import time

import numpy as np

from benchmarks import peers
from napari_fbspca.io.stack import as_stack
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.pipeline.running.transforms import transform_for


def our_rate(side, count):
    stack = as_stack(np.random.default_rng(0).standard_normal((count, side, side), np.float32))
    transform, rates = transform_for(side // 2), []
    for _ in range(3):
        started = time.perf_counter()
        Runner().total("", lambda batch, _: len(transform.analyse(batch[:])), stack)
        rates.append(count / (time.perf_counter() - started))
    return max(rates)


def main():
    print("| box, radius | ours | ASPIRE | fle-2d | ours / fastest peer |")
    for side, count in (129, 8000), (256, 2048):
        aspire, fle = (
            max(peers.run(job, side, threads=threads)[0] for threads in peers.THREAD_SETTINGS)
            for job in ("aspire_transform", "fle_transform")
        )
        ours = our_rate(side, count)
        ratio = ours / max(aspire, fle)
        print(f"| {side}, {side // 2} | {ours:.0f} | {aspire:.0f} | {fle:.0f} | {ratio:.1f} |")


if __name__ == "__main__":
    main()
