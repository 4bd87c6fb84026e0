import codecs

import pytest
import yaml

from ground_refl_ros import Config, ConfigError, InputError, load_config
from ground_refl_ros.config import as_dict
from helpers import ROOT

TEXT = "# Größe\nsensors:\n  max_range: 22.5\nposes.world: NED\nmounts:\n  /Velo: [1, 0, 2, 0, 0, 90]\n"


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n\r\n").encode(),
        TEXT.replace("22.5", "22,5").replace("[1, 0, 2, 0, 0, 90]", "1,0; 0; 2; 0; 0; 90").encode(),
        TEXT.replace("  ", "\t").replace("sensors", "Sensors").encode(),
        ("/**:\n ros__parameters:\n  use_sim_time: true\n  " + TEXT.replace("\n", "\n  ")).encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "a.yaml").write_bytes(data)
    config = load_config(tmp_path / "a.yaml")
    assert (config.sensors.max_range, config.poses.world, config.mounts) == (22.5, "ned", {"Velo": (1, 0, 2, 0, 0, 90)})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sensors:\n  max_rnage: 3", "nearest is 'sensors.max_range'"),
        ("time_offset: 3", "nearest is 'poses.time_offset'"),
        ("sensors.max_range: 500", "from 5 to 60"),
        ("sensors.max_range: far", "must be a number"),
        ("localization.window: 2.5", "whole number"),
        ("poses.world: up", "one of enu, ned"),
        ("tf_broadcast: maybe", "true or false"),
        ("poses.origin: [42,5, 11,5, 100]", "decimals with a point"),
        ("poses.origin: [142, 11, 100]", "latitude"),
        ("poses.world: ned\nposes.world: enu", "line 2 repeats"),
        ("a: [", "not valid YAML"),
        ("- 1", "name: value"),
        ("a: &x\n  b: *x", "nested too deeply"),
        ("a: !!python/object/apply:os.getcwd []", "not valid YAML"),
        pytest.param("#" * 2**21, "over the limit", id="huge"),
        pytest.param(
            "a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(12)),
            "aliases written out",
            id="nested aliases",
        ),
    ],
)
def test_faults_are_named(tmp_path, text, words):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(ConfigError, match=words):
        load_config(tmp_path / "a.yaml")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match="cannot read"):
        load_config(tmp_path / "none.yaml")


def test_saved_settings_read_back(tmp_path):
    config = load_config(overrides={"mounts.a": [0, 0, 2, 0, 0, 0, 1], "sensors.topics": "/p", "paper.denoise": True})
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(as_dict(config)))
    assert load_config(tmp_path / "a.yaml") == config != Config()


@pytest.mark.parametrize("name", ["hdl32e", "applanix", "ford"])
def test_the_shipped_files_load(name):
    assert load_config(ROOT / "config" / f"{name}.yaml") != Config()


@pytest.mark.parametrize("name", ["mapping", "localization"])
def test_rviz_shows_documented_topics_and_asks_for_the_latched_ones_as_such(name):
    lines = (ROOT / "docs" / "reference.md").read_text().splitlines()
    rows = {line.split("`")[1]: line for line in lines if line.startswith("| `")}
    displays = yaml.safe_load((ROOT / "config" / f"{name}.rviz").read_text())["Visualization Manager"]["Displays"]
    topics = [display["Topic"] for display in displays if "Topic" in display]
    assert len(topics) >= 5
    for topic in topics:
        assert (topic["Durability Policy"] == "Transient Local") == ("Latched" in rows[topic["Value"][1:]])


@pytest.mark.parametrize("name", ["mapping", "localization"])
def test_in_rviz_the_map_hides_nothing_and_has_room(name):
    layout = yaml.safe_load((ROOT / "config" / f"{name}.rviz").read_text())
    displays = {one["Name"]: one for one in layout["Visualization Manager"]["Displays"]}
    assert displays["Reflectivity"]["Draw Behind"]
    assert displays["Reflectivity"]["Alpha"] < 0.9998  # An opaque one is drawn with depth, whatever else is set.
    assert displays["INS path"]["Line Style"] == "Billboards"
    assert layout["Window Geometry"]["Width"] > 1200
    assert [panel["Name"] for panel in layout["Panels"]] == ["Displays"]
