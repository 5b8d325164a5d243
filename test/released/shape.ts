/** Programs compare the values of these fields, so those values are as much a part of a shape as the names are. */
const KEYWORD_FIELDS = new Set(
  "answeredBy apiVersion check code features kind match method outcome protocol role state type via".split(" "),
);

/** Lists each field of a JSON value with its type, such as `.routes[].port is a number`. A null has only its name. */
function shapeOf(value: unknown, path = "", field = ""): string[] {
  if (value === null || value === undefined) return [path];
  // Annotations, ConfigMaps and a pod's variables hold records as JSON text.
  if (typeof value === "string" && value.startsWith('{"'))
    return [path, ...shapeOf(JSON.parse(value), `${path} as JSON`)];
  if (Array.isArray(value)) {
    return [path, `${path} is an array`, ...value.flatMap((item) => shapeOf(item, `${path}[]`, field))];
  }
  if (typeof value === "object") {
    const fields = Object.entries(value).flatMap(([name, inner]) => shapeOf(inner, `${path}.${name}`, name));
    return [path, `${path} is an object`, ...fields];
  }
  const keyword = KEYWORD_FIELDS.has(field) ? [`${path} is ${JSON.stringify(value)}`] : [];
  return [path, `${path} is a ${typeof value}`, ...keyword];
}

/** Lists what the released value has and today's lacks. Fields that were added since do not count. */
export function missingFrom(today: unknown, released: unknown): string[] {
  const present = new Set(shapeOf(today));
  return [...new Set(shapeOf(released))].filter((line) => !present.has(line));
}

/** Lists each field that a Valibot schema knows, with its type and the values that it allows. */
export function fieldsOf(schema, path = ""): string[] {
  if (schema.wrapped) return [`${path} is ${schema.type}`, ...fieldsOf(schema.wrapped, path)];
  if (schema.entries) {
    const fields = Object.entries(schema.entries).flatMap(([name, inner]) => fieldsOf(inner, `${path}.${name}`));
    return [`${path} is an object`, ...fields];
  }
  if (schema.item) return fieldsOf(schema.item, `${path}[]`);
  if (schema.items) return schema.items.flatMap((item, index) => fieldsOf(item, `${path}[${index}]`));
  if (schema.type === "record") return fieldsOf(schema.value, `${path}.*`);
  if (schema.type === "literal") return [`${path} may be ${JSON.stringify(schema.literal)}`];
  if (schema.type === "picklist") return schema.options.map((value) => `${path} may be ${JSON.stringify(value)}`);
  if (schema.options) return [...new Set(schema.options.flatMap((option) => fieldsOf(option, path)))];
  return [`${path} is a ${schema.type}`];
}
