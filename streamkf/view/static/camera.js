// The camera's picture. The service encodes pictures only while this socket is open.

export class Camera {
  #socket = null;
  #watching = null;
  #shown = null;

  constructor(box) {
    this.box = box;
    this.image = box.querySelector("img");
  }

  /** Show this stream's pictures; if not `moving`, keep the last one and ask for no more. */
  show(stream, moving) {
    if (stream !== this.#shown) this.box.hidden = true;
    this.#shown = stream;
    const wanted = moving ? stream : null;
    if (wanted === this.#watching) return;
    this.#watching = wanted;
    this.#socket?.close();
    this.#socket = wanted === null ? null : this.#open(wanted);
  }

  #open(stream) {
    const socket = new WebSocket(`ws://${location.host}/pictures?${new URLSearchParams({ stream })}`);
    const ask = () => socket.readyState === WebSocket.OPEN && socket.send("next");
    socket.onopen = ask;
    socket.onclose = () => {
      if (socket === this.#socket) this.#watching = null;
    };
    socket.onmessage = ({ data }) => {
      // An image is empty while it loads, so the last one stays until the next is whole.
      const next = Object.assign(new Image(), { alt: this.image.alt });
      next.onload = next.onerror = ({ type }) => {
        URL.revokeObjectURL(next.src);
        if (type === "load" && stream === this.#shown) {
          this.image.replaceWith(next);
          this.image = next;
          this.box.hidden = false;
        }
        ask();
      };
      next.src = URL.createObjectURL(new Blob([data], { type: "image/jpeg" }));
    };
    return socket;
  }
}
