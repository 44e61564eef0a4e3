"use strict";

const byId = (id) => document.getElementById(id);

function startAtlas(atlas) {
  const maps = [...document.querySelectorAll(".map")];
  const slider = byId("step");
  const frame = () => (slider ? slider.valueAsNumber : 0);
  const probe = document.createElement("canvas").getContext("2d", { willReadFrequently: true });
  probe.imageSmoothingEnabled = false;
  let timer = null;

  function show() {
    const step = frame();
    atlas.layers.forEach((layer, i) => {
      maps[i].querySelector("image").setAttribute("href", layer.frames[step]);
    });
    for (const dots of byId("events").children) dots.setAttribute("d", atlas.marks[step]);
    byId("caption").textContent = atlas.captions[step];
    slider.setAttribute("aria-valuetext", atlas.captions[step]);
  }

  function advance() {
    slider.value = (frame() + 1) % atlas.captions.length;
    show();
  }

  function setPlaying(playing) {
    clearInterval(timer);
    const pause = Math.min(600, Math.max(80, 15000 / atlas.captions.length));
    timer = playing ? setInterval(advance, pause) : null;
    byId("play").textContent = playing ? "Pause" : "Play";
  }

  // The pictures are the data: a pixel's place in the palette gives its value back.
  async function valueAt(layer, across, down) {
    const picture = new Image();
    picture.src = layer.frames[frame()];
    await picture.decode();
    const [x, y] = [Math.floor(across * picture.width), Math.floor(down * picture.height)];
    probe.drawImage(picture, x, y, 1, 1, 0, 0, 1, 1);
    const colour = probe.getImageData(0, 0, 1, 1).data;
    const channel = (hex, i) => parseInt(hex.slice(1 + 2 * i, 3 + 2 * i), 16);
    const gaps = layer.palette.map((hex) => Math.hypot(...[0, 1, 2].map((i) => channel(hex, i) - colour[i])));
    const share = gaps.indexOf(Math.min(...gaps)) / (gaps.length - 1);
    const { low, high, log } = layer.scale;
    const value = low + share * (high - low);
    return log ? Math.exp(value) : value;
  }

  async function readOut(event) {
    const box = event.target.getBoundingClientRect();
    const across = (event.clientX - box.left) / box.width;
    const down = (event.clientY - box.top) / box.height;
    const [left, bottom, right, top] = atlas.bounds;
    const decimals = Math.max(0, Math.ceil(3 - Math.log10(right - left)));
    const place = [left + across * (right - left), top - down * (top - bottom)];
    const parts = [`At (${place.map((value) => value.toFixed(decimals)).join(", ")})`];
    for (const layer of atlas.layers) {
      const value = await valueAt(layer, across, down);
      parts.push(`${layer.title.toLowerCase()} about ${Number(value.toPrecision(2))}`);
    }
    byId("readout").textContent = parts.join(" · ");
  }

  for (const map of maps) map.querySelector("image").addEventListener("pointermove", readOut);
  byId("show-events").addEventListener("change", (event) => {
    byId("events").style.display = event.target.checked ? "" : "none";
  });
  if (!slider) return;
  byId("play").addEventListener("click", () => setPlaying(timer === null));
  slider.addEventListener("input", () => {
    setPlaying(false);
    show();
  });
}

if (byId("atlas")) startAtlas(JSON.parse(byId("atlas").textContent));
