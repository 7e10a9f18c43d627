// All that the panel does to Neuroglancer, which runs in a frame. Points are x, y, z voxels.

const frame = document.getElementById("viewer");
const CLOSE_UP = { section: 0.3, space: 330 }; // Neuroglancer's scales, in its smallest voxels
const DRAG = 4; // pixels that the mouse may move in a click
let viewer;

const layer = (name) => viewer.layerManager.getLayerByName(name).layer;
const centred = (point) => point.map((along) => along + 0.5);

export async function ready() {
  const loaded = (name) => {
    const shown = frame.contentWindow.viewer?.layerManager.getLayerByName(name)?.layer;
    return shown?.dataSources.length && shown.dataSources.every((source) => source.loadState);
  };
  while (!["cells", "synapses", "marks"].every(loaded)) {
    await new Promise((resume) => setTimeout(resume, 50));
  }
  viewer = frame.contentWindow.viewer;
}

// `onClick` gets the point under the mouse, and the id that is drawn there, if any.
export function listen(onClick, onKey) {
  const inner = frame.contentWindow;
  const inPanel = (event) => event.target.classList?.contains("neuroglancer-rendered-data-panel");
  let pressed;
  inner.addEventListener("mousedown", (event) => {
    const plain = event.button === 0 && inPanel(event) && !event.ctrlKey && !event.altKey;
    pressed = plain && viewer.mouseState.updateUnconditionally() && {
      x: event.clientX,
      y: event.clientY,
      point: Array.from(viewer.mouseState.position, Math.floor),
      id: viewer.layerSelectedValues.get(layer("cells"))?.value,
    };
  }, true);
  inner.addEventListener("pointerup", (event) => {
    if (pressed && Math.hypot(event.clientX - pressed.x, event.clientY - pressed.y) <= DRAG) {
      onClick(pressed.point, pressed.id ? String(pressed.id) : undefined, event.shiftKey);
    }
    pressed = undefined;
  }, true);
  // The panel decides which cells are shown.
  inner.addEventListener("dblclick", (event) => inPanel(event) && event.stopPropagation(), true);
  inner.addEventListener("keydown", onKey, true);
}

// Show the live layer `name`, with the ids of `colours`; one without a colour keeps its usual.
export function showCells(name, colours, tintOthers) {
  const cells = layer("cells");
  const [source] = cells.dataSources;
  const url = source.spec.url.replace(/live\/[\w-]+/, `live/${name}`);
  const { selectedSegments, visibleSegments } = cells.displayState.segmentationGroupState.value;
  const stated = cells.displayState.segmentationColorGroupState.value.segmentStatedColors;
  cells.displayState.notSelectedAlpha.value = tintOthers ? 0.1 : 0;
  selectedSegments.clear();
  stated.clear();
  if (url !== source.spec.url) source.spec = { ...source.spec, url };
  for (const [id, colour] of Object.entries(colours)) {
    selectedSegments.add(BigInt(id));
    visibleSegments.add(BigInt(id));
    if (colour) stated.set(BigInt(id), BigInt(`0x${colour.match(/\w\w/g).reverse().join("")}`));
  }
}

function annotate(name, annotations) {
  const source = layer(name).localAnnotations;
  source.restoreState(annotations.map((annotation, id) => ({ id: String(id), ...annotation })));
}

export function showMarks(marks) {
  const point = ({ point, colour, size = 9 }) => ({ type: "point", point: centred(point), props: [colour, size] });
  annotate("marks", marks.map(point));
}

export function showSynapses(lines) {
  annotate("synapses", lines.map(([pre, post]) => ({ type: "line", pointA: centred(pre), pointB: centred(post) })));
}

export function goTo(point, closeUp = true) {
  viewer.position.value = Float32Array.from(centred(point));
  viewer.showAxisLines.value = closeUp;
  if (closeUp) {
    viewer.crossSectionScale.value = Math.min(viewer.crossSectionScale.value, CLOSE_UP.section);
    viewer.projectionScale.value = Math.min(viewer.projectionScale.value, CLOSE_UP.space);
  }
}
