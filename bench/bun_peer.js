// The `shop` example's feed on Bun: `bun bun_peer.js PORT`.
const server = Bun.serve({
  hostname: "127.0.0.1",
  port: Number(Bun.argv[2]),
  fetch: (request) => (server.upgrade(request) ? undefined : new Response(null, { status: 400 })),
  websocket: {
    open: (socket) => socket.subscribe("feed"),
    message: (_, message) => server.publish("feed", message),
  },
});
