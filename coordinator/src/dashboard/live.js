// Keeps the dashboard current, and says so when it cannot.

const INTERVAL_MS = 2000;
const TIMEOUT_MS = 5000;

/**
 * @param {HTMLElement} main
 * @param {HTMLElement} pulse
 * @returns {Promise<void>}
 */
async function refresh(main, pulse) {
  const patience = new AbortController();
  setTimeout(() => patience.abort(), TIMEOUT_MS);
  try {
    const response = await fetch("dashboard/panels", { signal: patience.signal });
    if (!response.ok) {
      throw new Error(await response.text());
    }
    const panels = await response.text();
    // A refresh would undo the selection of someone who is copying a command.
    const isSelecting = String(document.getSelection()) !== "";
    if (!isSelecting) {
      // The server has escaped all text in it.
      main.innerHTML = panels;
    }
    pulse.textContent = isSelecting ? "paused while text is selected" : "live";
    document.body.classList.remove("stale");
  } catch (error) {
    pulse.textContent = "out of date: this coordinator does not answer";
    pulse.title = String(error);
    document.body.classList.add("stale");
  }
  setTimeout(refresh, INTERVAL_MS, main, pulse);
}

setTimeout(refresh, INTERVAL_MS, document.querySelector("main"), document.getElementById("pulse"));
