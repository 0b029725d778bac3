# Prometheus alert rules for routerd. The windows suit scrape intervals of up to 15 s.
groups:
  - name: routerd
    rules:
      - alert: RouterdDown
        expr: up{job="routerd"} == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"

      # Clears when the neighbour returns, or when the smaller number has held for an hour.
      - alert: RouterdNeighborLost
        expr: max_over_time(routerd_neighbors[1h]) - routerd_neighbors > 0
        for: 3s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is missing {{ $value }} of its neighbours"

      - alert: RouterdDestinationsLost
        expr: max_over_time(routerd_destinations[1h]) - routerd_destinations > 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost its routes to {{ $value }} routers"

      - alert: RouterdNeighborFlapping
        expr: sum without (reason) (increase(routerd_neighbor_losses_total[5m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lost a neighbour more than 5 times in 5 minutes"

      - alert: RouterdLinkSaturated
        expr: avg_over_time(routerd_link_utilization_ratio[1m]) > 0.95
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.instance }} is over 95% full"

      - alert: RouterdKernelWritesFailing
        expr: increase(routerd_kernel_write_errors_total[1m]) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The kernel of {{ $labels.instance }} keeps refusing routes"

      - alert: RouterdDroppingDatagrams
        expr: rate(routerd_dropped_total[1m]) > 0.1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps dropping control packets: {{ $labels.reason }}"

      - alert: RouterdTimersLate
        expr: rate(routerd_late_timers_total[1m]) > 0.5
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is short of CPU, so neighbours may time out"
