import { UsageError } from "../../support/errors.js";
import { checkDeclarations, type QuantizedTensorType } from "./quantized-tensor.js";

const types = new Map<string, QuantizedTensorType>();

/** Lets a type be saved and loaded. A file only names types: it can never bring code of its own. */
export function registerQuantizedTensor(type: QuantizedTensorType): void {
  checkDeclarations(type);
  const holder = types.get(type.typeName);
  if (holder && holder !== type) {
    throw new UsageError(
      `${holder.name} is already registered as "${type.typeName}". Give ${type.name} another typeName.`,
    );
  }
  types.set(type.typeName, type);
}

export function registeredType(typeName: string): QuantizedTensorType {
  const type = types.get(typeName);
  if (type) return type;
  throw new UsageError(
    `the quantized tensor type ${JSON.stringify(typeName)} is not registered (known: ${[...types.keys()].join(", ")}). ` +
      "Import the code that defines it and calls registerQuantizedTensor",
  );
}
