// A tool that uses posthog-node. Arguments: the gateway's URL and the app's key.
const { PostHog } = require("posthog-node");

async function main([host, key]) {
  const client = new PostHog(key, { host });
  client.on("error", (error) => console.error(error));
  const distinctId = "install-7f3a";
  client.capture({ distinctId, event: "build", properties: { app_version: "2.4.1", cached: true } });
  client.identify({ distinctId, properties: { email: "ada@example.test" } });
  client.captureException(new TypeError("cannot read /home/ada/notes.txt"), { distinctId });
  await client.getAllFlags(distinctId);
  await client.shutdown();
}

main(process.argv.slice(2));
