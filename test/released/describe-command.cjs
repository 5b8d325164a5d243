// Node loads this before the built CLI, which is then asked for a command's help. It prints what the parser accepts for
// that command as one line of JSON on stderr. It reads the parser itself, because help pages leave out hidden flags and
// conflicts, and because their wording is free to change.
const { EventEmitter } = require("node:events");

const lineage = (command) => (command ? [command, ...lineage(command.parent)] : []);

/** Whether a flag that is given twice keeps both values. */
function isRepeatable(option) {
  try {
    return option.variadic || option.parseArg("2", option.parseArg("1", option.defaultValue)).length === 2;
  } catch {
    return false;
  }
}

function describeFlag(option, owner, all) {
  const excludes = (one, other) => one.conflictsWith.includes(other.attributeName());
  const sameSetting = all.filter((other) => other !== option && other.attributeName() === option.attributeName());
  return {
    short: option.short,
    value: option.required ? "required" : option.optional ? "optional" : "none",
    mandatory: option.mandatory,
    repeatable: isRepeatable(option),
    choices: option.argChoices,
    default: owner.getOptionValue(option.attributeName()),
    opposite: sameSetting[0]?.long,
    conflicts: all.filter((other) => excludes(option, other) || excludes(other, option)).map(({ long }) => long),
  };
}

function describeCommand(command) {
  const all = lineage(command).flatMap(({ options }) => options);
  const flags = lineage(command).flatMap((owner) =>
    owner.options.map((option) => [option.long, describeFlag(option, owner, all)]),
  );
  return {
    aliases: command.aliases(),
    arguments: command.registeredArguments.map(({ required, variadic, argChoices, defaultValue }) => ({
      required,
      variadic,
      choices: argChoices,
      default: defaultValue,
    })),
    flags: Object.fromEntries(flags),
    name: lineage(command)
      .map((each) => each.name())
      .reverse()
      .join(" "),
  };
}

// Each of Commander's commands is an event emitter, and announces its help page with this event.
const { emit } = EventEmitter.prototype;
EventEmitter.prototype.emit = function (event, ...details) {
  if (event === "beforeHelp") process.stderr.write(`${JSON.stringify(describeCommand(this))}\n`);
  return emit.call(this, event, ...details);
};
