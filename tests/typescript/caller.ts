// A caller that must compile against the types that openapi-typescript makes with no option set.
import type { components, paths } from "./fewfit";

type Schemas = components["schemas"];
type Body<Path extends keyof paths> = paths[Path] extends {
  post: { requestBody: { content: { "application/json": infer Json } } };
}
  ? Json
  : never;

// A row is an object or an array, and a field that has a default may be left out.
export const fit: Body<"/v1/jobs"> = { dataset: "ds_1", model: "sales" };
export const adapt: Body<"/v1/models/{ref}/adapt"> = { task: 7, x: [[2.5, "work"]], y: [90] };
export const predict: Body<"/v1/models/{ref}/predict"> = { x: [{ price: 2.5, day: "work" }] };
export const running: paths["/v1/jobs"]["get"]["parameters"]["query"] = {
  status: ["running"],
  model: "sales",
};

// @ts-expect-error A fit needs the model's name.
export const nameless: Body<"/v1/jobs"> = { dataset: "ds_1" };

export function countWarnings(answer: Schemas["Predictions"]): number {
  // @ts-expect-error They are left out when there are none.
  return answer.warnings.length;
}

// A job's `kind` narrows its request and its result.
export function describe(job: Schemas["Job"]): string {
  if (job.result === null) return job.error?.detail ?? job.status;
  switch (job.kind) {
    case "fit":
      return `${job.result.model}@${job.result.version} from ${job.request.dataset}`;
    case "evaluate":
      return `${job.result.cells.length} results`;
    case "import":
      // @ts-expect-error An import makes no version.
      return job.result.version ?? job.result.dataset;
    case "score":
      return `${job.result.n_rows} rows in ${job.request.destination}`;
    default:
      return "another kind of job";
  }
}
