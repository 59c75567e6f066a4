"""The paper's formulas as written, in float64 NumPy: slow, and independent of the package."""

import numpy as np

LIGHT = 299_792_458.0


def frequencies(system):
    count = system.n_subcarriers
    return float(system.carrier) + float(system.bandwidth) / count * (
        np.arange(count) - (count - 1) / 2
    )


def ula_delays(system, psi):
    """[M, N], or [K, M, N] for a psi on each subcarrier."""
    index = np.arange(system.n_antennas).reshape(system.n_ttd, -1)
    return np.multiply.outer(np.asarray(psi, float), index) / (2 * float(system.carrier))


def unit_vector(azimuth, zenith):
    return np.array(
        [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
    )


def weights(system, precoder):
    """[K, M, N]"""
    phases, delays = np.asarray(precoder.phases, float), np.asarray(precoder.delays, float)
    return np.exp(1j * (phases - 2 * np.pi * frequencies(system)[:, None, None] * delays[:, None]))


def gain_toward(system, precoder, tau):
    wanted = np.exp(2j * np.pi * frequencies(system)[:, None, None] * tau)
    return abs((wanted * weights(system, precoder)).mean(axis=(1, 2)))


def gain(system, precoder, psi):
    return gain_toward(system, precoder, ula_delays(system, psi))


def theorem_1(system, psi):
    """Equations (23) and (24), with Remark 1: phases in radians, and delays."""
    carrier, t_max = float(system.carrier), float(system.t_max)
    if psi < 0:
        phases, delays = theorem_1(system, -psi)
        return -phases, t_max - delays
    per_ttd = system.n_antennas // system.n_ttd
    m, n = np.mgrid[1 : system.n_ttd + 1, 1 : per_ttd + 1]
    ideal = ((2 * m - 1) * per_ttd - 1) * psi / (4 * carrier)
    clipped = 2 * carrier * t_max - ((m - 1) * per_ttd + n - 1) * psi
    x = np.where(ideal <= t_max, (per_ttd - 2 * n + 1) / 2 * psi, clipped)
    return np.pi * x, np.minimum(ideal[:, 0], t_max)


def jpta(system, psi, iterations=10):
    """Algorithm 1 of Ratnam et al. with least squares: phases and delays."""
    f, reach = frequencies(system), float(system.t_max)
    offsets, period = f - float(system.carrier), system.n_subcarriers / float(system.bandwidth)
    wanted = np.exp(-2j * np.pi * f * ula_delays(system, psi)[..., None])
    free = np.zeros(len(f))
    for _ in range(iterations):
        c = wanted * np.exp(-1j * free)
        t = -(np.unwrap(np.angle(c)) @ offsets / (offsets @ offsets)).mean(axis=1) / (2 * np.pi)
        t = np.clip((t + period / 2) % period - period / 2, -reach / 2, reach / 2)
        phases = np.angle((c * np.exp(2j * np.pi * f * t[:, None, None])).sum(axis=-1))
        t = t - max(min(t.mean(), reach / 2 + t.min()), t.max() - reach / 2)
        undone = np.exp(-1j * phases[..., None] + 2j * np.pi * f * t[:, None, None])
        free = np.angle((wanted * undone).sum(axis=(0, 1)))
    return phases, t - t.min()


def response(system, count, psi):
    """[K, count]: a half-wavelength line's unit response."""
    ratio = frequencies(system) / float(system.carrier)
    return np.exp(-1j * np.pi * np.outer(ratio, np.arange(count)) * float(psi)) / np.sqrt(count)


def channel_matrix(system, channel):
    """[K, N_r, N_t], equation (2)."""
    baseband = frequencies(system) - float(system.carrier)
    total = 0
    for path, amplitude in enumerate(np.asarray(channel.gains, complex)):
        alpha = amplitude * np.exp(-2j * np.pi * baseband * float(channel.delays[path]))
        if channel.spectrum is not None:
            alpha = alpha * np.asarray(channel.spectrum[path])
        u = response(system, channel.n_receive, channel.arrival[path])
        v = response(system, system.n_antennas, channel.departure[path])
        total = total + alpha[:, None, None] * u[:, :, None] * v.conj()[:, None]
    return np.sqrt(channel.n_receive * system.n_antennas) * total


def analog_matrix(system, precoders):
    """[K, N_t, N_RF]"""
    columns = [weights(system, one).reshape(system.n_subcarriers, -1) for one in precoders]
    return np.stack(columns, axis=-1) / np.sqrt(system.n_antennas)


def rate(channel, precoder, snr):
    """Equation (13), for H and the whole precoder F W."""
    link = channel @ precoder
    inner = np.eye(link.shape[1]) + snr / precoder.shape[-1] * link @ link.conj().mT
    return np.linalg.slogdet(inner)[1].mean() / np.log(2)


def at_unit_power(analog):
    """F G^(-1/2), where G counts the power at the antennas and what each chain dissipates."""
    sent = analog.conj().mT @ analog
    lost = np.maximum(1 - np.einsum("kll->kl", sent).real, 0)
    gram = sent + lost[..., None] * np.eye(analog.shape[-1])
    return analog @ np.linalg.inv(np.linalg.cholesky(gram)).conj().mT


def capacity(channel, snr, n_streams, water_filling):
    """The best rate over the strongest singular values, with the water level found by bisection."""
    gains = snr * np.linalg.svd(channel, compute_uv=False)[:, :n_streams] ** 2
    shares = np.full(gains.shape, 1 / n_streams)
    if water_filling:
        low, high = np.zeros((len(gains), 1)), 1 + 1 / gains[:, :1]
        for _ in range(100):
            level = (low + high) / 2
            shares = np.maximum(level - 1 / gains, 0)
            too_much = shares.sum(axis=1, keepdims=True) > 1
            low, high = np.where(too_much, low, level), np.where(too_much, level, high)
    return np.log2(1 + shares * gains).sum(axis=1).mean()


def passed_devices(wiring, n_ttd, chain=0, n_chains=1):
    """For each subarray, the devices on its way."""
    name, half = type(wiring).__name__, n_ttd // 2
    reverse = getattr(wiring, "reverse", name == "SerialBothWays" and 2 * chain >= n_chains)
    ways = {
        "Parallel": lambda m: [m],
        "Hybrid": lambda m: range(m + 1) if m < half else range(m, n_ttd),
        "TwoLayer": lambda m: [n_ttd + m * wiring.n_groups // n_ttd, m],
    }
    way = ways.get(name, lambda m: range(m, n_ttd) if reverse else range(m + 1))
    return [list(way(m)) for m in range(n_ttd)]


def weights_by_device(system, phases, settings, chain=0, n_chains=1):
    """[K, M, N]: the signal taken through one device after another."""
    f, losses = frequencies(system), system.losses
    ways = passed_devices(system.wiring, system.n_ttd, chain, n_chains)
    signals = np.ones((len(f), system.n_ttd), complex)
    if losses and losses.equalize:  # The splitters send more where more will be lost.
        shares = np.array([10 ** (len(way) * losses.device_db / 10) for way in ways])
        signals *= np.sqrt(shares / shares.mean())
    for m, way in enumerate(ways):
        for delay in np.asarray(settings, float)[way]:
            decibels = losses.device_db + losses.db_per_ns * delay * 1e9 if losses else 0
            signals[:, m] *= 10 ** (-decibels / 20) * np.exp(-2j * np.pi * f * delay)
    return signals[..., None] * np.exp(1j * np.asarray(phases, float))


def wmmse(seen, rounds=40, priorities=1):
    """Each user's rate, for [K, user, chain] channels scaled so that power and noise are 1."""
    count, rates = seen.shape[1], []
    for e in seen:
        x = e.conj().T @ np.linalg.inv(e @ e.conj().T + count * np.eye(count))
        x /= np.linalg.norm(x, axis=0) * np.sqrt(count)
        for _ in range(rounds + 1):
            y = e @ x
            total = (abs(y) ** 2).sum(axis=1) + 1
            r, w = y.diagonal() / total, total / (total - abs(y.diagonal()) ** 2)
            c = priorities * w * abs(r) ** 2
            x = np.linalg.solve(
                (e.conj().T * c) @ e + c.sum() * np.eye(e.shape[1]),
                e.conj().T * (priorities * w * r),
            )
            x /= np.linalg.norm(x)
        rates.append(np.log2(w))
    return np.mean(rates, axis=0)


def alternating(system, h, start, iterations):
    """Gao et al.'s alternating minimisation from H [K, N_r, N_t]: phases and delays."""
    f, grid = frequencies(system), np.linspace(0, float(system.t_max), 1024)
    phases, delays = np.array(start.phases, float), np.array(start.delays, float)
    digital = np.linalg.svd(h, full_matrices=False)[2].conj().mT[..., : len(delays)]
    for _ in range(iterations):
        delayed = np.exp(-2j * np.pi * f[:, None, None] * delays)[..., None]
        analog = (np.exp(1j * phases) * delayed).reshape(len(f), len(delays), -1).mT
        mixer = np.linalg.pinv(analog) @ digital
        goal = (
            digital @ np.linalg.pinv(mixer) * np.linalg.norm(mixer, axis=(1, 2), keepdims=True) ** 2
        )
        goal = goal.mT.reshape(len(f), *phases.shape)
        phases = np.angle((goal * delayed.conj()).sum(axis=0))
        sums = (goal.conj() * np.exp(1j * phases)).sum(axis=-1)
        scores = np.einsum("kcm,kt->cmt", sums, np.exp(-2j * np.pi * np.outer(f, grid))).real
        delays = grid[scores.argmax(axis=-1)]
    return phases, delays
