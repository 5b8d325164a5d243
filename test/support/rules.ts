/** Builds a route's rule that matches the routing key. `more` overrides its fields. */
export const ruleFor = (key, more = {}) => ({ key, matchers: [], match: "any", all: false, ...more });
