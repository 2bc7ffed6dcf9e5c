"""Denoising scores on the ribosome benchmark, with nothing set but the radius."""

from benchmarks.datasets import SCORED, ribosome, score, with_noise
from napari_fbspca import fit


def white_noise():
    for snr in 20, 50:
        noisy = with_noise(ribosome(), 1 / snr)
        model = fit(noisy, radius=55)
        result = score(model.denoise(noisy[:SCORED]), ribosome(), 55)
        print(f"white noise, SNR 1/{snr}: {result:.2f} dB, {len(model.components)} components")


if __name__ == "__main__":
    white_noise()
