"""The search for settings, and the table that compares methods, on scores whose best is known."""

import pytest


def test_the_search_follows_a_slanted_valley_to_its_bottom_and_tries_nothing_twice(example):
    tried = []

    def score(settings):
        tried.append((settings["x"], settings["y"]))
        return 1 - (abs(settings["x"] - 8) + 0.5 * abs(settings["y"] + settings["x"] - 9)) / 100

    # From (4, 4), x must rise and y must fall.
    assert example("settings_search").search({"x": range(10), "y": range(10)}, score) == {"x": 8, "y": 1}
    assert len(set(tried)) == len(tried) < 30


def test_the_search_returns_to_a_setting_when_another_has_moved(example):
    scores = {(0, 0): 0.5, (1, 0): 0.4, (0, 1): 0.6, (1, 1): 0.7}
    chosen = example("settings_search").search({"x": [0, 1], "y": [0, 1]}, lambda each: scores[each["x"], each["y"]])
    assert chosen == {"x": 1, "y": 1}


@pytest.mark.parametrize("error", [0.5, 0.001])
def test_training_grows_until_it_removes_under_a_hundredth_of_the_error(example, error):
    remaining = {50: 2.0, 100: 1.5, 200: 1.0, 400: 0.98, 800: 0.975, 1600: 0.974}
    chosen = example("settings_search").search({"steps": [*remaining]}, lambda s: 1 - error * remaining[s["steps"]])
    assert chosen == {"steps": 400}


def test_a_setting_with_one_value_costs_no_run(example):
    assert example("settings_search").search({"x": [3]}, pytest.fail) == {"x": 3}


def test_a_choice_at_either_end_is_starred(example):
    choices = {"low": [1, 2, 3], "middle": [1, 2, 3], "high": [1, 2, 3], "fixed": [1]}
    settings = {"low": 1, "middle": 2, "high": 3, "fixed": 1}
    assert example("settings_search").describe(settings, choices) == "low=1*, middle=2, high=3*"


def test_settings_are_chosen_on_validation_and_reported_on_test_with_other_seeds(example, capsys):
    seeds = {"validation": set(), "test": set()}

    def run(split, seed, level):
        seeds[split].add(seed)
        return {"score": level if split == "validation" else 0.5 - level + 0.02 * seed}

    methods = {"a": {"level": [0.0]}, "b": {"level": [0.0, 0.1, 0.3, 0.2]}}
    example("comparison").compare(methods, run, seeds=2, tuning_seeds=3)
    assert "| 21.0 ± 1.0 | -30.0 ± 0.0 | level=0.3 |" in capsys.readouterr().out
    assert seeds == {"validation": {2, 3, 4}, "test": {0, 1}}
