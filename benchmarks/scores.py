"""Denoising scores on the ribosome benchmark, with nothing set but the radius."""

import sys
from itertools import repeat

import numpy as np
from scipy import fft

from benchmarks import datasets
from benchmarks.datasets import SCORED, filtered, ribosome, score, with_noise
from napari_fbspca import fit, open_stack


def denoised(images, **options):
    return fit(images, **options).denoise(images[:SCORED])


def white():
    for snr in 20, 50:
        noisy = with_noise(ribosome(), 1 / snr)
        on, off = (
            score(denoised(noisy, radius=55, whiten=w), ribosome(), 55) for w in (True, False)
        )
        print(f"white noise, SNR 1/{snr}: {on:.2f} dB; with whitening off {off:.2f}")


def coloured():
    frequency = np.hypot(fft.fftfreq(129)[:, None], fft.rfftfreq(129))
    spectra = {
        "1 + 4·exp(−f/0.08)": 1 + 4 * np.exp(-frequency / 0.08),
        "1/(f + 0.01)": 1 / (frequency + 0.01),
    }
    for name, spectrum in spectra.items():
        noise = filtered(with_noise(ribosome(), 1 / 20) - ribosome(), repeat(spectrum**0.5))
        noisy = ribosome() + noise * np.float32(20**0.5 / noise[:SCORED].std())
        on, off = (
            score(denoised(noisy, radius=55, whiten=w), ribosome(), 55) for w in (True, False)
        )
        truly_white = denoised(filtered(noisy, repeat(spectrum**-0.5)), radius=55, whiten=False)
        best = score(filtered(truly_white, repeat(spectrum**0.5)), ribosome(), 55)
        print(f"noise spectrum {name}: {on:.2f} dB; true spectrum {best:.2f}; off {off:.2f}")


def shifts():
    centred = score(denoised(with_noise(ribosome(), 1 / 20), radius=55), ribosome(), 55)
    moved = datasets.shifted(ribosome(), 3)
    noisy = with_noise(moved, 1 / 20)
    off, on = (score(denoised(noisy, radius=55, centre=c), moved, 55) for c in ("off", "align"))
    won = (on - off) / (centred - off)
    print(
        f"shifts: centred {centred:.2f} dB, shifted {off:.2f}, aligned {on:.2f}; {won:.0%} won back"
    )


def _from_star(path, **options):
    stack = open_stack(path)
    estimate = fit(stack, radius=64, **options).denoise(stack.select(slice(SCORED)))
    return score(estimate, ribosome(), 64)


def ctf():
    star = datasets.with_ctf("ctf", ribosome(), 1 / 20)
    print(f"CTF: {_from_star(star):.2f} dB; flipping alone {_from_star(star, ctf='flip'):.2f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["white", "coloured", "shifts", "ctf"]:
        globals()[part]()
