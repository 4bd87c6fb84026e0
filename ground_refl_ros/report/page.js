(() => {
  "use strict";

  const byId = (id) => document.getElementById(id);
  const content = JSON.parse(byId("content").textContent);
  const { resolution, colours } = content;
  const PLACED = "#35d07f", GIVEN = "#ff9a2e", TOOL = "#ffffff";
  const SHARPNESS = [[0.9, "#35d07f", "0.9 or more"], [0.65, "#ffc53d", "0.65 to 0.9"], [0, "#ff4d4d", "under 0.65: blurred"]];
  const KINDS = {
    solid: "Solid line", dashed: "Dashed line", stop: "Stop line", crosswalk: "Crosswalk",
    arrow: "Arrow", border: "Kerb", lane: "A lane's middle and direction",
  };

  /** Strings become text nodes, so nothing from a user's files is ever read as markup. */
  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }
  const paragraph = (text, className = "") => element("p", { className }, text);
  const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
  const count = (number, thing) => `${number} ${thing}${number === 1 ? "" : "s"}`;

  // The map. Leaflet's latitude is y and its longitude x, and at zoom 0 a pixel is a cell.

  const at = ([x, y]) => L.latLng(y, x);
  const extent = L.latLngBounds(at(content.extent.slice(0, 2)), at(content.extent.slice(2)));
  const minZoom = -(content.pyramids.map?.top ?? 0) - 2, maxZoom = 4;
  const calm = matchMedia("(prefers-reduced-motion: reduce)").matches;
  const map = L.map("map", {
    crs: L.extend({}, L.CRS.Simple, { transformation: new L.Transformation(1 / resolution, 0, -1 / resolution, 0) }),
    minZoom, maxZoom, preferCanvas: true, attributionControl: false,
    fadeAnimation: false, zoomAnimation: !calm,
  });
  const showWhole = () => map.fitBounds(extent, { animate: false, padding: [12, 12] });
  map.on("zoomend", () => byId("map").classList.toggle("close", map.getZoom() >= 2));
  showWhole();
  L.control.scale({ imperial: false }).addTo(map);
  byId("whole").onclick = showWhole;

  const Pictures = L.GridLayer.extend({
    createTile({ x, y, z }) {
      const stored = byId(`${this.options.name}/${-z}/${x}/${-y - 1}`);
      return stored ? element("img", { src: `data:image/webp;base64,${stored.textContent}`, alt: "" }) : element("div", {});
    },
  });

  function pictures(name, zIndex) {
    const { finest, top } = content.pyramids[name];
    return new Pictures({ name, zIndex, tileSize: content.tile, minZoom, maxZoom, minNativeZoom: -top, maxNativeZoom: -finest });
  }

  function degrees({ lng, lat }) {
    const [left, bottom, right, top] = content.extent;
    const u = (lng - left) / (right - left), v = (lat - bottom) / (top - bottom);
    const [longitude, latitude] = [2, 3].map((k) => content.globe.reduce((sum, row) => sum + row[k] * u ** row[0] * v ** row[1], 0));
    return `${latitude.toFixed(7)}°, ${(((longitude + 540) % 360) - 180).toFixed(7)}°`;
  }

  function showPlace(place) {
    const onEarth = content.globe && extent.pad(0.5).contains(place) ? ` · ${degrees(place)}` : "";
    byId("pointer").textContent = `x ${place.lng.toFixed(2)} m, y ${place.lat.toFixed(2)} m${onEarth}`;
  }
  map.on("mousemove click", (event) => showPlace(event.latlng));
  map.on("moveend", () => showPlace(map.getCenter()));
  showPlace(map.getCenter());

  const ring = L.circleMarker(extent.getCenter(), { radius: 26, color: "#ff4d4d", weight: 3, fill: false, interactive: false });

  function focusMap() {
    byId("map").scrollIntoView({ block: "nearest" });
    byId("map").focus({ preventScroll: true });
  }

  function goTo(place) {
    map.setView(at(place), 1, { animate: false });
    ring.setLatLng(at(place)).addTo(map);
    focusMap();
  }

  // The layers, each with its key.

  const swatch = (colour, text, style = "solid") => {
    const line = element("i", {});
    Object.assign(line.style, { borderColor: colour, borderTopStyle: style });
    return element("div", {}, element("span", { className: "swatch" }, line), text);
  };

  function disc(colour, text) {
    const made = element("span", { className: "disc" });
    made.style.background = colour;
    return element("div", {}, made, text);
  }

  function ramp(stops, low, high) {
    const bar = element("div", { className: "ramp" });
    bar.style.background = `linear-gradient(to right, ${stops.join(",")})`;
    return element("div", {}, bar, element("div", { className: "ends" }, element("span", {}, low), element("span", {}, high)));
  }

  const tip = (layer, text) => layer.bindTooltip(() => element("span", {}, text), { sticky: true });
  const line = (lines, style) => L.polyline(lines.map((one) => one.map(at)), style);

  const lanes = () => L.layerGroup(content.lanes.map(({ kind, confidence, sure, lines }) => {
    const dashArray = sure ? (kind === "dashed" ? "9 8" : null) : "1 5";
    const weight = !sure || kind === "lane" ? 1.5 : 2.5;
    return tip(line(lines, { color: colours.lanes[kind], weight, dashArray }), `${KINDS[kind]}, confidence ${confidence}`);
  }));

  const sharpness = () => L.layerGroup(content.sharpness.map(([x, y, value, between]) => {
    const fillColor = SHARPNESS.find(([least]) => value >= least)[1];
    const dot = L.circleMarker(at([x, y]), { radius: 7, color: "#000", weight: 1, fillColor, fillOpacity: 0.9 });
    return tip(dot, `Sharpness ${value.toFixed(2)}, between ${between}`);
  }));

  const ways = (which, style) => () => L.layerGroup(
    content.drives.filter((one) => one[which].length).map((one) => tip(line(one[which], style), `${one.name}, as ${which}`)),
  );

  function lowerLevel() {
    const side = content.tile * resolution * 2 ** content.pyramids.lower.finest;
    const frames = content.crossings.map(([x, y]) =>
      L.rectangle([at([x * side, y * side]), at([(x + 1) * side, (y + 1) * side])], { color: "#3fe0ff", weight: 1, fill: false, interactive: false }));
    return L.layerGroup([pictures("lower", 2), ...frames]);
  }

  const greys = ramp(["#000", "#fff"], "dark", "bright");
  const hasWays = (which) => content.drives.some((one) => one[which].length);
  const GROUNDS = [
    { id: "map", title: "Reflectivity", on: true, key: [greys] },
    { id: "mean", title: "Plain mean, to compare", key: ["The returns as they came, with no laser levelled.", greys.cloneNode(true)] },
    { id: "coverage", title: "Coverage", key: ["Returns in each cell.", ramp(colours.coverage, "1", `${content.mostReturns} or more`)] },
  ].map((one) => ({ ...one, has: content.pyramids[one.id], make: () => pictures(one.id, 1) }));
  const OVERLAYS = [
    { id: "placed", title: "Ways as placed", on: true, has: hasWays("placed"), make: ways("placed", { color: PLACED, weight: 2 }), key: [swatch(PLACED, "Where the map has the vehicle")] },
    { id: "given", title: "Ways as given", has: hasWays("given"), make: ways("given", { color: GIVEN, weight: 2, dashArray: "6 6" }), key: [swatch(GIVEN, "Before any correction", "dashed")] },
    { id: "sharpness", title: "Sharpness", has: content.sharpness.length, make: sharpness, key: ["How well two views of the ground agree.", ...SHARPNESS.map(([, colour, text]) => disc(colour, text))] },
    { id: "paint", title: "Paint", has: content.pyramids.paint, make: () => pictures("paint", 3), key: [swatch(colours.paint, "Bright, narrow marks")] },
    { id: "lanes", title: "Lanes", has: content.lanes.length, make: lanes, key: [
      ...Object.entries(KINDS).map(([kind, text]) => swatch(colours.lanes[kind], text, kind === "dashed" ? "dashed" : "solid")),
      swatch("#fff", "Doubtful, and in no .osm file", "dotted"),
    ] },
    { id: "lower", title: "The lower road, where roads cross", has: content.pyramids.lower, make: lowerLevel, key: [swatch("#3fe0ff", "Tiles with more than one level")] },
  ];

  function offer(layers, type, parent) {
    const refresh = () => layers.forEach((one) => {
      one.row.classList.toggle("shown", one.input.checked);
      if (one.input.checked) (one.layer ??= one.make()).addTo(map);
      else one.layer?.remove();
    });
    for (const one of layers) {
      one.input = element("input", { type, name: parent.id, id: `layer-${one.id}`, checked: Boolean(one.on && one.has), disabled: !one.has, onchange: refresh });
      const label = element("label", { className: one.has ? "" : "faint" }, one.input, one.title, one.has ? "" : ": none");
      one.row = element("div", {}, label, element("div", { className: "key" }, ...one.key));
      parent.append(one.row);
    }
    refresh();
  }
  offer(GROUNDS, "radio", byId("grounds"));
  offer(OVERLAYS, "checkbox", byId("overlays"));

  const centimetres = (level) => `${+(100 * resolution * 2 ** level).toFixed(1)} cm`;
  const coarse = [...GROUNDS, ...OVERLAYS].filter((one) => content.pyramids[one.id]?.finest);
  byId("detail").textContent = coarse.length
    ? `Detail was given up to keep this file small. The map's cells are ${centimetres(0)}, and here they are: `
      + coarse.map((one) => `${one.title.split(",")[0].toLowerCase()} ${centimetres(content.pyramids[one.id].finest)}`).join(", ")
      + ". To get them all, use ground-refl export."
    : `Every cell of ${centimetres(0)} is here. The pictures are compressed; for exact values, use ground-refl export.`;

  // The two tools. A click or Enter gives the active one a point.

  const dot = (place) => L.circleMarker(place, { radius: 4, color: "#000", weight: 1, fillColor: TOOL, fillOpacity: 1, interactive: false });
  const labelled = (layer, text) => layer.bindTooltip(element("span", {}, text), { permanent: true, direction: "top", offset: [0, -4] });

  const measure = {
    hint: "Click points, or press Enter for the one in the middle. Escape ends.",
    points: [],
    drawn: L.layerGroup().addTo(map),
    add(place) {
      this.points.push(place);
      const metres = this.points.slice(1).reduce((sum, one, k) => sum + map.distance(one, this.points[k]), 0);
      this.drawn.clearLayers();
      [L.polyline(this.points, { color: TOOL, weight: 2, interactive: false }), ...this.points.map(dot)].forEach((one) => one.addTo(this.drawn));
      if (this.points.length > 1) {
        labelled(dot(place), `${metres.toFixed(2)} m`).addTo(this.drawn);
        byId("hint").textContent = `Distance: ${metres.toFixed(2)} m`;
      }
    },
    end() {
      this.points = [];
      this.drawn.clearLayers();
    },
  };

  const file = byId("control-file");
  const pick = {
    hint: "Click each point that has been surveyed, or press Enter for the one in the middle. Escape ends.",
    marks: [],
    add(place) {
      const name = `p${this.marks.length + 1}`;
      const before = file.value.trimEnd() || `name,map_x,map_y,${content.globe ? "latitude,longitude" : "x,y"}`;
      file.value = `${before}\n${name},${place.lng.toFixed(3)},${place.lat.toFixed(3)},,\n`;
      this.marks.push(labelled(dot(place), name).addTo(map));
      byId("control").hidden = false;
    },
    undo() {
      this.marks.pop()?.remove();
      file.value = this.marks.length ? file.value.trimEnd().replace(/[^\n]*$/, "") : "";
      byId("control").hidden = !this.marks.length;
      if (!this.marks.length) byId("pick").focus();
    },
    end() {},
  };
  byId("undo").onclick = () => pick.undo();
  byId("save").onclick = () => {
    const href = URL.createObjectURL(new Blob([file.value], { type: "text/csv" }));
    element("a", { href, download: "control.csv" }).click();
  };

  const TOOLS = { measure, pick };
  let active = null;

  function choose(tool) {
    active?.end();
    active = tool === active ? null : tool;
    for (const [id, one] of Object.entries(TOOLS)) byId(id).setAttribute("aria-pressed", one === active);
    byId("map").classList.toggle("pointing", Boolean(active));
    byId("hint").textContent = active?.hint ?? "";
    map.doubleClickZoom[active ? "disable" : "enable"]();
    if (active) focusMap();
  }
  for (const [id, tool] of Object.entries(TOOLS)) byId(id).onclick = () => choose(tool);
  map.on("click", (event) => active?.add(event.latlng));
  byId("map").addEventListener("keydown", (event) => {
    if (event.key === "Enter" && event.target === byId("map")) active?.add(map.getCenter());
  });
  document.addEventListener("keydown", (event) => event.key === "Escape" && active && choose(active), true);

  // The verdict and the tables.

  function sentence({ text, place }, before = "") {
    const words = before ? `${before}: ${text}` : capital(text);
    return place ? element("button", { type: "button", className: "link", onclick: () => goTo(place) }, words) : words;
  }

  const problems = content.findings.filter((one) => one.level === "problem").length;
  const warnings = content.findings.length - problems;
  byId("name").textContent = content.name;
  byId("verdict").className = problems ? "problem" : "good";
  byId("verdict").textContent = problems ? `This map has ${count(problems, "problem")}` : "Good: no problems were found";
  byId("summary").textContent = [
    `It is made from ${count(content.drives.length, "drive")}.`,
    problems ? "Do not rely on it where they are." : "Its views of the ground agree as far as can be told, which does not prove its place on the Earth.",
    warnings ? `It has ${count(warnings, "warning")}.` : "",
    content.findings.some((one) => one.place) ? "Choose a finding to go to its place." : "",
  ].join(" ");
  byId("findings").append(...content.findings.map((one) =>
    element("li", { className: one.level }, sentence(one, one.drive), one.cure ? paragraph(`What to do: ${one.cure}`, "faint") : "")));

  function driveRow(drive) {
    const numbers = (values, digits) => values.map((one) => (+one.toFixed(digits) + 0).toFixed(digits)).join(", ");
    const milliseconds = (seconds) => `${seconds > 0 ? "+" : ""}${(1000 * seconds).toFixed(0)} ms`;
    const show = () => {
      map.fitBounds(L.latLngBounds(drive.placed.flat().map(at)), { animate: false, padding: [40, 40], maxZoom: 0 });
      focusMap();
    };
    const name = drive.placed.length ? element("button", { type: "button", className: "link", onclick: show }, drive.name) : drive.name;
    const cells = [
      [paragraph(name), paragraph(drive.date, "faint"), paragraph(drive.standing, "faint")],
      [paragraph(drive.sharpness)],
      drive.sensors.flatMap(({ topic, frame, mount }) => [
        paragraph(`${topic} (${frame})`),
        paragraph(`x, y, z ${numbers(mount.slice(0, 3), 2)} m; roll, pitch, yaw ${numbers(mount.slice(3), 1)}°`, "faint"),
      ]),
      [
        paragraph(drive.clock.given ? `Set to ${milliseconds(drive.clock.given)}` : "As recorded"),
        Math.abs(drive.clock.corrected) >= 0.0005 ? paragraph(`Corrected by ${milliseconds(drive.clock.corrected)}`) : "",
      ],
      drive.notes.length ? drive.notes.map((one) => paragraph(sentence(one))) : [paragraph("Nothing")],
    ];
    const titles = byId("drives").tHead.rows[0].cells;
    return element("tr", {}, ...cells.map((children, k) => {
      const cell = element("td", {}, ...children);
      cell.dataset.title = titles[k].textContent;
      return cell;
    }));
  }
  byId("drives").tBodies[0].append(...content.drives.map(driveRow));

  const terms = (rows) => rows.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]);
  byId("facts").append(...terms(content.facts));
  byId("points").hidden = !content.control.length;
  byId("points").querySelector("dl").append(...terms(content.control));
})();
