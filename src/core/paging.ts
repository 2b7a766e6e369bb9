import { invalid } from './errors.js';
import { MAX_PER_PAGE } from './limits.js';
import { quote, snakeCase } from './text.js';

export interface PageRequest<Field extends string> {
  page: number;
  perPage: number;
  order: { field: Field; direction: 'asc' | 'desc' }[];
}

export interface Page<Item> {
  items: Item[];
  /** It may be less than was asked. */
  perPage?: number;
  total: number;
}

interface ListRequest {
  pagination?: { page?: number | undefined; perPage?: number | undefined } | undefined;
  order: { field: string; direction: string }[];
}

export function checkPageRequest<Field extends string>(
  request: ListRequest,
  fields: readonly Field[],
): PageRequest<Field> {
  const { page = 1, perPage = 10 } = request.pagination ?? {};
  if (page < 1) throw invalid(`page must be 1 or more, not ${page}`);
  if (perPage < 1 || perPage > MAX_PER_PAGE) {
    throw invalid(`per_page must be from 1 to ${MAX_PER_PAGE}, not ${perPage}`);
  }
  const order: PageRequest<Field>['order'] = [];
  for (const given of request.order) {
    const field = fields.find((name) => name === snakeCase(given.field));
    if (!field) throw invalid(`cannot order by ${quote(given.field)}; use ${fields.join(', ')}`);
    if (order.some((earlier) => earlier.field === field)) throw invalid(`order names ${field} twice`);
    const direction = given.direction.toLowerCase();
    if (direction !== 'asc' && direction !== 'desc') {
      throw invalid(`order[${field}] must be ASC or DESC, not ${quote(given.direction)}`);
    }
    order.push({ field, direction });
  }
  return { page, perPage, order };
}

export function offsetOf({ page, perPage }: PageRequest<string>): number {
  return (page - 1) * perPage;
}
