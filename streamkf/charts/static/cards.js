// Which card draws which kind of chart.

import { BodyCard } from "./body.js";
import { Card } from "./charts.js";
import { PlaneCard } from "./plane.js";

export function cardFor({ kind }) {
  if (kind === "body") return new BodyCard();
  return kind ? new PlaneCard() : new Card();
}
