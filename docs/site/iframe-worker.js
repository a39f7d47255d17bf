// The theme searches in a web worker, which browsers refuse to start for a page in a folder.
// There, this stands in for `Worker`, and runs the same script in a hidden frame.
// The theme's offline plugin fetches such a script from the network, unless it finds one of this name.
if (location.protocol === "file:") {
  window.Worker = class extends EventTarget {
    constructor(url) {
      super();
      const frame = document.createElement("iframe");
      frame.hidden = true;
      frame.srcdoc = `<script src="${new URL(url, location.href)}"></script>`;
      this.started = new Promise((resolve) => {
        frame.onload = () => {
          frame.contentWindow.postMessage = (data) => deliver(this, data);
          resolve(frame.contentWindow);
        };
      });
      document.body.append(frame);
    }

    postMessage(data) {
      this.started.then((worker) => deliver(worker, data));
    }
  };

  const deliver = (target, data) => target.dispatchEvent(new MessageEvent("message", { data }));
}
