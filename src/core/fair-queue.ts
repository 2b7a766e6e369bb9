interface Flow<Item> {
  name: string;
  items: Item[];
}

/** Serves its flows in turn, so that a long one does not hold up the rest. */
export class FairQueue<Item> {
  size = 0;
  private readonly flows = new Map<string, Flow<Item>>();
  private readonly turns: Flow<Item>[] = [];

  push(flow: string, item: Item): void {
    this.itemsOf(flow).push(item);
    this.size++;
  }

  /** Returns an item to the head of its flow. */
  putBack(flow: string, item: Item): void {
    this.itemsOf(flow).unshift(item);
    this.size++;
  }

  take(): Item | undefined {
    const flow = this.turns.shift();
    if (!flow) return undefined;
    const item = flow.items.shift();
    this.size--;
    if (flow.items.length > 0) this.turns.push(flow);
    else this.flows.delete(flow.name);
    return item;
  }

  /** Makes room for a flow by removing the newest item of the longest one, unless that would only swap their places. */
  evictFor(name: string): Item | undefined {
    let longest: Item[] = [];
    for (const { items } of this.turns) if (items.length > longest.length) longest = items;
    if (longest.length <= (this.flows.get(name)?.items.length ?? 0) + 1) return undefined;
    this.size--;
    return longest.pop();
  }

  private itemsOf(name: string): Item[] {
    let flow = this.flows.get(name);
    if (!flow) {
      flow = { name, items: [] };
      this.flows.set(name, flow);
      this.turns.push(flow);
    }
    return flow.items;
  }
}
