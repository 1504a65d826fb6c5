function mpc = four_buses
% A made-up network to try power_flow.py on. It has a phase-shifting transformer, a shunt, a line at its
% rating, a line at its angle limit, and a bus, a generator and two branches that are out of service.
mpc.version = '2';
mpc.baseMVA = 100;

% bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
  10 3  0   0 0  0 1 1 5 230 1 1.06 0.94;
  20 2 20   5 0  0 1 1 0 230 1 1.06 0.94;
  99 4 40  10 0  0 1 1 0 230 1 1.06 0.94;
  35 1 90  30 2 15 1 1 0 230 1 1.06 0.94;
  70 1 60 -10 0  0 1 1 0 230 1 1.06 0.94;
];

% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
  10 0 0 Inf -Inf 1 100 1 250 10;
  35 0 0  50  -50 1 100 0 100  0;
  20 0 0  80  -80 1 100 1 150  0;
];

% from to r x b rateA rateB rateC ratio shift status angmin angmax
mpc.branch = [
  10 20 0.01 0.08 0.04   0 0 0 0    0 1 -360 0.85;
  10 35 0.02 0.10 0.02  90 0 0 0    0 1    0   0;
  10 70 0.01 0.05 0    200 0 0 0    0 0 -360 360;
  20 70 0.01 0.09 0    120 0 0 0.97 2 1 -360 360;
  35 70 0.03 0.15 0.02   0 0 0 0    0 1  -30  30;
  70 99 0.01 0.10 0      0 0 0 0    0 1 -360 360;
];

% model startup shutdown terms, then the coefficients from the highest power down
mpc.gencost = [
  2 0 0 3 0.01   12   50 0;
  2 0 0 2 1      0    0  0;
  2 0 0 4 0.0001 0.02 25 0;
];
