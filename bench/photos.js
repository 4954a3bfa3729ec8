// ResNet-50 fine-tuned on 500 CIFAR-10 photos, here and in PyTorch, from the same head and batches: node bench/photos.js
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { ImageClassifier, ImageFolderData, optim, seedEverything, Trainer } from "trencadis";
import { sampleName } from "../dist/src/data/sample-names.js";
import { CLASSES, writePhotos } from "./cifar.js";
import { PYTHON } from "./contenders.js";

const SETTINGS = { epochs: 2, lr: 5e-4, weightDecay: 0.01, warmupSteps: 7 };
const LARGEST_GAP = 3;

async function fineTuneHere(folder) {
  seedEverything(1);
  const model = new ImageClassifier({ pretrained: "microsoft/resnet-50", classes: CLASSES });
  model.savePretrained(join(folder, "start"));
  const paths = { path: join(folder, "train"), testPath: join(folder, "test") };
  const datamodule = new ImageFolderData({ ...paths, valShare: 0, augment: false });
  const trainer = new Trainer({ maxEpochs: SETTINGS.epochs, logger: false, enableCheckpointing: false });
  const [batches, losses] = [[], []];
  trainer.on("trainBatchEnd", ({ batch: { ys }, loss }) => {
    batches.push(Array.from({ length: ys.size }, (_, row) => sampleName(ys, row)));
    losses.push(loss);
  });
  await trainer.fit(model, {
    datamodule,
    optimizer: (parameters) => new optim.AdamW(parameters, { lr: SETTINGS.lr, weightDecay: SETTINGS.weightDecay }),
    scheduler: (optimizer) => new optim.WarmupLinearLR(optimizer, { warmupSteps: SETTINGS.warmupSteps }),
  });
  writeFileSync(join(folder, "job.json"), JSON.stringify({ ...SETTINGS, batches }));
  return { losses, accuracy: (await trainer.test(model, datamodule)).test_acc };
}

function report(name, { losses, accuracy }) {
  const shown = [0, 9, losses.length - 1].map((step) => `${losses[step].toFixed(4)} at step ${step + 1}`).join(", ");
  console.log(`${name.padEnd(10)} ${(100 * accuracy).toFixed(1)}% of 1,000 other photos; loss ${shown}`);
  return 100 * accuracy;
}

const folder = mkdtempSync(join(tmpdir(), "trencadis-"));
try {
  await writePhotos(join(folder, "train"), "train", 500);
  await writePhotos(join(folder, "test"), "test", 1000);
  const ours = report("Trencadis", await fineTuneHere(folder));
  const script = fileURLToPath(new URL("peers/fine_tune_photos.py", import.meta.url));
  const theirs = report(
    "PyTorch",
    JSON.parse(execFileSync(PYTHON, [script, folder], { encoding: "utf8", stdio: "pipe" })),
  );
  const holds = Math.abs(ours - theirs) <= LARGEST_GAP;
  console.log(`${holds ? "ok" : "FAILED"}: ${(ours - theirs).toFixed(1)} points against PyTorch`);
  if (!holds) process.exitCode = 1;
} finally {
  rmSync(folder, { recursive: true });
}
