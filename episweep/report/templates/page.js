const all = selector => [...document.querySelectorAll(selector)];

function reveal() {
  const target = document.getElementById(location.hash.slice(1));
  for (let each = target; each; each = each.parentElement.closest("details")) Object.assign(each, {hidden: false, open: true});
}
addEventListener("hashchange", reveal);
reveal();
addEventListener("beforeprint", () => all("#warnings details").forEach(each => { each.open = true; }));
all(".scripted").forEach(each => { each.hidden = false; });

document.querySelector("#filter")?.addEventListener("input", event => {
  const wanted = event.target.value.toLowerCase();
  for (const each of all("[data-region]")) each.hidden = !each.dataset.region.toLowerCase().includes(wanted);
});

// Whatever follows the slider holds its text, or its path, for every position.
const slider = document.querySelector("#epsilon");
if (slider) {
  const followers = all("[data-positions]").map(each => [each, each.dataset.positions.split("|")]);
  const follow = () => {
    for (const [each, values] of followers) {
      if (each instanceof SVGElement) each.setAttribute("d", values[slider.value]);
      else each.textContent = values[slider.value];
    }
    slider.setAttribute("aria-valuetext", document.querySelector("#epsilon-value").textContent);
  };
  slider.addEventListener("input", follow);
  follow();
}
