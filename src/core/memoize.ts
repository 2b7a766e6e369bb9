/** Works the result out once for each object, which must never change. */
export function memoize<Key extends object, Value>(compute: (key: Key) => Value): (key: Key) => Value {
  const results = new WeakMap<Key, Value>();
  return (key) => {
    let result = results.get(key) as Value;
    if (result === undefined && !results.has(key)) results.set(key, (result = compute(key)));
    return result;
  };
}
