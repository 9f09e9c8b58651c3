-- Totals for each UTC day, flow and currency, over the exports in the working folder.
-- docs/analytics.md says how to run it.
WITH events AS (
    -- An event that was published twice can be in two exports.
    SELECT DISTINCT ON (event_id) *
    FROM read_parquet('payments*.parquet')
    ORDER BY event_id, published_at, kafka_offset
)
SELECT
    CAST(occurred_at AT TIME ZONE 'UTC' AS DATE) AS day,
    flow,
    currency,
    count(*) FILTER (kind = 'completed') AS payments,
    count(*) FILTER (kind = 'failed') AS failures,
    sum(if(kind = 'completed', amount, 0)) AS completed,
    sum(if(kind = 'refunded', amount, 0)) AS refunded,
    sum(if(kind = 'disputed', amount, 0)) AS disputed,
    completed - refunded - disputed AS net
FROM events
GROUP BY day, flow, currency
ORDER BY day, flow, currency;
