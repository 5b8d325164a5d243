/** The rule of a route that takes its key, and whatever `more` adds. */
export const ruleFor = (key, more = {}) => ({ key, matchers: [], match: "any", all: false, ...more });
