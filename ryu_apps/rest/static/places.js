// Where the reader was in each panel, so that Back returns there. A new choice is shown from its top.

import { keepingFocus } from "./dom.js";

const narrow = matchMedia("(max-width: 860px)"); // As in style.css: the panel is then below the map.
const places = new Map(); // By fragment.
let shown = null;

history.scrollRestoration = "manual";

// `draw` fills the panel for `fragment`.
export function keepingPlace(fragment, { panel, camera }, draw) {
  if (fragment === shown) return keepingFocus(panel, draw);
  const isFirst = shown === null, isReturn = history.state === "seen";
  const place = (isReturn || !fragment) && places.get(fragment), hadFocus = panel.contains(document.activeElement);
  places.set(shown, { top: panel.scrollTop, page: scrollY, camera: camera.place });
  shown = fragment;
  history.replaceState("seen", "");
  const page = scrollY;
  panel.replaceChildren(); // Or a button of the last panel would become one of this, with the focus on it.
  draw();
  if (hadFocus) panel.focus({ preventScroll: true });
  panel.scrollTop = place ? place.top : 0;
  if (place && isReturn) camera.place = place.camera;
  if (!place && narrow.matches && (fragment || !isFirst)) panel.scrollIntoView();
  else scrollTo(0, place ? place.page : page);
}
