from itertools import islice

from benchmarks.fuzz.readers import trials

# Seeds at which the long run found a fault.
FOUND = (7, 95, 813, 935, 1518, 3553, 4848, 6291, 9840, 10823, 15408, 16325, 24209, 24408, 26452)
FOUND += (28862, 29611, 40633, 45715)


def test_damaged_text_gives_samples_or_a_clear_refusal(tmp_path):
    done = [*islice(trials(tmp_path), 176), *(next(trials(tmp_path, seed)) for seed in FOUND)]
    assert [trial for trial in done if trial.failed] == []
    assert 40 < sum(trial.outcome == "read" for trial in done) < 150
